//! Runs a check, and a repair from its findings. Nothing else uses the store meanwhile.

use super::fix::{Findings, Fix, Rows};
use super::inventory::Inventory;
use super::relocation::Relocation;
use super::renumber::renumber;
use super::report::{Depth, Finding, Problem, Report};
use super::{audit, walk};
use crate::Result;
use crate::collection::InFlight;
use crate::device::Devices;
use crate::format::keys::{COUNTED_KEY, Key, NEEDS_REPAIR_KEY, ObjectId, SUPER};
use crate::format::label::Role;
use crate::format::usage::Usage;
use crate::kvstore::Batch;
use crate::shared::Shared;
use crate::space::Trend;
use crate::txn::{self, OpSequencer};

const ROWS_AT_A_TIME: usize = 4096;

/// The parts of the store that fsck uses.
pub(crate) struct Checker<'a> {
    pub(crate) devices: &'a Devices,
    pub(crate) shared: &'a Shared,
}

impl Checker<'_> {
    pub(crate) fn check(&self, depth: Depth) -> Result<Report> {
        let (inventory, found) = self.examine(depth)?;
        let found = found.into_list();
        let findings = found.into_iter().map(|(finding, _)| finding).collect();
        Ok(Report { findings, counted: self.shared.space.statfs(inventory.usage) })
    }

    pub(crate) fn repair(&self, depth: Depth) -> Result<Report> {
        // A repair picks unused space by itself.
        self.shared.space.without_lending(|| self.examine_and_fix(depth))
    }

    fn examine_and_fix(&self, depth: Depth) -> Result<Report> {
        let (inventory, found) = self.examine(depth)?;
        let found = found.into_list();
        if !found.iter().any(|(_, fix)| matches!(fix, Some(Fix::Renumber(..)))) {
            return self.fix(inventory, found);
        }
        // New ids change what else is wrong, so that is looked for afresh.
        drop(inventory);
        let mut mended = self.fix_ids(found)?;
        let (inventory, found) = self.examine(depth)?;
        let mut report = self.fix(inventory, found.into_list())?;
        mended.append(&mut report.findings);
        Ok(Report { findings: mended, ..report })
    }

    /// Repairs only what is wrong with ids, and returns those findings.
    fn fix_ids(&self, found: Vec<(Finding, Option<Fix>)>) -> Result<Vec<Finding>> {
        let (mut mended, mut fixes) = (Vec::new(), Vec::new());
        for (finding, fix) in found {
            match fix {
                // At once, since the new ids must be above it.
                Some(Fix::SkipIds(id)) => self.shared.ids.skip_past(id)?,
                Some(fix @ Fix::Renumber(..)) => fixes.push(fix),
                _ => continue,
            }
            mended.push(Finding { mended: true, ..finding });
        }
        self.apply_fixes(fixes, &self.shared.engine.sequencer()).map(|()| mended)
    }

    fn fix(&self, inventory: Inventory, found: Vec<(Finding, Option<Fix>)>) -> Result<Report> {
        let (usage, sequencer) = (inventory.usage, self.shared.engine.sequencer());
        let is_relocation = |fix: &Fix| matches!(fix, Fix::Relocate);
        let relocated = match found.iter().flat_map(|(_, fix)| fix).any(is_relocation) {
            true => {
                let metadata = self.shared.space.with_metadata_extents(<[_]>::to_vec);
                self.relocate(
                    inventory.into_relocation(&metadata, self.shared.space.layout().unit),
                    &sequencer,
                )?
            }
            false => None,
        };
        let (mut findings, mut fixes) = (Vec::new(), Vec::new());
        // Removing one owner of a unit would free it under the other, so none is given out.
        let is_overlap =
            |(found, _): &(Finding, _)| matches!(found.problem, Problem::Overlap { .. });
        let leaves_overlap = relocated.is_none() && found.iter().any(is_overlap);
        for (finding, fix) in found {
            let fix = fix.filter(|fix| match fix {
                Fix::Relocate => relocated.is_some(),
                Fix::SetNeedsRepair(_) => !leaves_overlap,
                _ => true,
            });
            findings.push(Finding { mendable: fix.is_some(), mended: fix.is_some(), ..finding });
            fixes.extend(fix);
        }
        fixes.extend(leaves_overlap.then_some(Fix::SetNeedsRepair(true)));
        let (usage, fixes) = relocated.unwrap_or((usage, fixes));
        if !fixes.is_empty() {
            self.apply_fixes(fixes, &sequencer)?;
        }
        Ok(Report { findings, counted: self.shared.space.statfs(usage) })
    }

    fn audit(&self, inventory: &Inventory, findings: &mut Findings) -> Result<()> {
        audit::run(self.shared, inventory, findings)
    }

    fn examine(&self, depth: Depth) -> Result<(Inventory, Findings)> {
        self.shared.engine.drain()?;
        let (inventory, mut findings) = walk::inventory(self.shared, depth)?;
        self.audit(&inventory, &mut findings)?;
        for (role, address) in self.devices.bad_labels(self.shared.space.layout().data.end)? {
            let problem = Problem::DamagedLabel { address, on_db_device: role != Role::Main };
            findings.add(problem, Some(Fix::WriteLabels));
        }
        Ok((inventory, findings))
    }

    /// Copies the units that are to move, and returns the usage and all fixes for a store that uses
    /// the copies. `None` if there is no room, or the device cannot read one.
    fn relocate(
        &self,
        relocation: Option<Relocation>,
        sequencer: &OpSequencer,
    ) -> Result<Option<(Usage, Vec<Fix>)>> {
        let Some(mut relocation) = relocation else { return Ok(None) };
        let (inventory, mut findings) = walk::inventory_after(self.shared, &mut relocation)?;
        self.audit(&inventory, &mut findings)?;
        let fixes = findings.into_list().into_iter().filter_map(|(_, fix)| fix).collect();
        Ok(relocation.copy(&self.shared.storage, sequencer)?.then_some((inventory.usage, fixes)))
    }

    fn apply_fixes(&self, fixes: Vec<Fix>, sequencer: &OpSequencer) -> Result<()> {
        let Shared { storage, space, ids, collections, engine, .. } = self.shared;
        let mut work = txn::Transaction::new();
        let (batch, freelist) = (work.batch_mut(), space.freelist());
        let (mut usage, mut recovered) = (space.usage(), Vec::new());
        for fix in fixes {
            match fix {
                Fix::SetRows(rows) => set_rows(&rows, batch),
                Fix::RemoveRows(rows) => {
                    batch.remove_range(rows.start.prefix, &rows.start.bytes, &rows.end.bytes)
                }
                Fix::Free(extent) => freelist.release(extent, batch)?,
                Fix::Allocate(extent) => freelist.allocate(extent, batch)?,
                Fix::RebuildFreelist(used) => {
                    freelist.clear(batch);
                    used.into_iter().try_for_each(|extent| freelist.allocate(extent, batch))?;
                }
                Fix::SetUsage(counted, rows) => {
                    set_rows(&rows, batch);
                    usage = counted;
                    usage.set_in(batch);
                }
                Fix::SetNeedsRepair(true) => batch.set(SUPER, NEEDS_REPAIR_KEY, &[]),
                Fix::SetNeedsRepair(false) => batch.remove(SUPER, NEEDS_REPAIR_KEY),
                Fix::SkipIds(id) => ids.skip_past(id)?,
                Fix::AddCollection(name, record) => {
                    let key = Key::collection(&name);
                    batch.set(key.prefix, &key.bytes, &record.encode());
                    recovered.push((collections.get_or_add(&name, engine)?, record));
                }
                Fix::Renumber(key, onode) => renumber(
                    self.shared.lookup(&InFlight::default()),
                    (key, onode),
                    ObjectId(ids.next()?),
                    batch,
                )?,
                Fix::WriteLabels => self.devices.write_labels()?,
                Fix::Relocate | Fix::RefillAllocator => {}
            }
        }
        sequencer.submit_and_drain(work)?;

        space.set_usage(usage);
        recovered
            .into_iter()
            .for_each(|(collection, record)| collection.in_flight_mut().reset(Some(record)));
        self.reload()?;
        space.refill_pool(storage.kv())
    }

    /// Forgets all that is known of rows which have been changed here.
    fn reload(&self) -> Result<()> {
        let Shared { storage, collections, claims, footprints, .. } = self.shared;
        storage.caches().names().forget();
        claims.reset();
        for (_, collection) in collections.all() {
            let record = collection.record();
            collection.in_flight_mut().reset(record);
        }
        footprints.load(storage.kv(), collections.by_id().into_keys())
    }

    /// Writes the counts that an earlier format lacks, and repairs nothing else. It can be repeated.
    pub(crate) fn recount(&self) -> Result<()> {
        let mut rows = Rows::new();
        for (finding, fix) in self.examine(Depth::Metadata)?.1.into_list() {
            use Problem::{WrongOnode, WrongRefCounts, WrongStatistics};
            if let (
                WrongOnode | WrongRefCounts { .. } | WrongStatistics,
                Some(Fix::SetRows(more) | Fix::SetUsage(_, more)),
            ) = (finding.problem, fix)
            {
                rows.extend(more);
            }
        }
        rows.push((Key::new(SUPER, &[COUNTED_KEY]), Some(Default::default())));
        let (Shared { space, engine, .. }, sequencer) =
            (self.shared, self.shared.engine.sequencer());
        let written = rows.chunks(ROWS_AT_A_TIME).try_for_each(|rows| {
            let mut work = txn::Transaction::new();
            set_rows(rows, work.batch_mut());
            let _admitted = space.admit_rows(&work, &|| Ok(Trend::Holds), engine)?;
            Ok(sequencer.submit_and_drain(work)?)
        });
        self.reload().and(written)
    }
}

fn set_rows(rows: &[(Key, Option<bytes::Bytes>)], batch: &mut Batch) {
    for (key, value) in rows {
        match value {
            Some(value) => batch.set(key.prefix, &key.bytes, value),
            None => batch.remove(key.prefix, &key.bytes),
        }
    }
}
