//! Compares the freelist, the shares, the statistics and all other rows with the inventory.

use std::ops::Range;

use bitvec::slice::BitSlice;

use super::fix::{Findings, Fix};
use super::inventory::Inventory;
use super::report::Problem;
use crate::collection::Collections;
use crate::format::codec;
use crate::format::keys::{ATTRIBUTES, COLLECTIONS, Id, Key, OMAP, SHARDS, SHARED, ShareId};
use crate::format::keys::{NEEDS_REPAIR_KEY, SUPER};
use crate::format::layout::Layout;
use crate::format::records::CollectionRecord;
use crate::kvstore::{KvStore, Prefix};
use crate::ranges::{intersection, without};
use crate::shared::Shared;
use crate::space::{Space, stored_usage};
use crate::{Result, freelist};

pub(super) fn run(shared: &Shared, inventory: &Inventory, findings: &mut Findings) -> Result<()> {
    let (Shared { space, collections, ids, .. }, kv) = (shared, shared.storage.kv());
    let mut audit = Audit { kv, space, inventory, findings };
    audit.freelist()?;
    audit.bluefs();
    if kv.get(SUPER, NEEDS_REPAIR_KEY)?.is_some() {
        audit.add_if_sure(Problem::UnrepairedSpace, Fix::SetNeedsRepair(false));
    }
    audit.shares()?;
    [SHARDS, ATTRIBUTES, OMAP].into_iter().try_for_each(|prefix| audit.owners(prefix))?;
    audit.collections(collections)?;
    audit.statistics()?;
    if let Some(id) = inventory.highest_id.filter(|&id| ids.is_unused(id)) {
        findings.add(Problem::UnreservedId(id.0.get()), Some(Fix::SkipIds(id)));
    }
    Ok(())
}

struct Audit<'a> {
    kv: &'a dyn KvStore,
    space: &'a Space,
    inventory: &'a Inventory,
    findings: &'a mut Findings,
}

impl Audit<'_> {
    /// Adds a problem that may be no more than the gap that damaged metadata left in the inventory,
    /// and so is repaired only if there is none.
    fn add_if_sure(&mut self, problem: Problem, fix: Fix) {
        self.findings.add(problem, self.inventory.complete.then_some(fix));
    }

    fn freelist(&mut self) -> Result<()> {
        let (space, layout) = (self.space, self.space.layout());
        let (metadata, allocator) =
            space.with_metadata_extents(|extents| (extents.to_vec(), space.pool().free_bytes()));
        let (mut checked, mut free_bytes) = (0, 0);
        let earlier_findings = self.findings.len();
        let end = Ok(layout.data.end..layout.data.end);
        for free in space.freelist().free_extents(self.kv).chain([end]) {
            if free.as_ref().is_err_and(freelist::Error::is_damage) {
                // What was found so far goes with the rows.
                self.findings.truncate(earlier_findings);
                let used = runs(&self.inventory.used, layout.unit, 0..layout.data.end, true);
                self.add_if_sure(Problem::DamagedFreelist, Fix::RebuildFreelist(used.collect()));
                return Ok(());
            }
            let free = free?;
            for leaked in runs(&self.inventory.used, layout.unit, checked..free.start, false) {
                self.add_if_sure(Problem::Leaked(leaked.clone()), Fix::Free(leaked));
            }
            for used in runs(&self.inventory.used, layout.unit, free.clone(), true) {
                self.findings.add(Problem::FalselyFree(used.clone()), Some(Fix::Allocate(used)));
            }
            checked = free.end;
            let usable = without(intersection(&free, &layout.data), &metadata);
            free_bytes += usable.iter().map(|part| part.end - part.start).sum::<u64>();
        }
        if allocator != free_bytes {
            let problem = Problem::AllocatorDiffers { allocator, freelist: free_bytes };
            self.findings.add(problem, Some(Fix::RefillAllocator));
        }
        Ok(())
    }

    /// What BlueFS holds must be unused by objects, and so free in a sound freelist.
    fn bluefs(&mut self) {
        let Layout { unit, data } = self.space.layout();
        for extent in self.space.with_metadata_extents(<[_]>::to_vec) {
            let inside = extent.start.min(data.end)..extent.end.min(data.end);
            let past_the_end = intersection(&extent, &(data.end..u64::MAX));
            for contested in runs(&self.inventory.used, *unit, inside, true) {
                let is_data = contested.start >= data.start;
                let fix = (is_data && self.inventory.complete).then_some(Fix::Relocate);
                self.findings.add(Problem::MetadataOverlap(contested), fix);
            }
            if !past_the_end.is_empty() {
                self.findings.add(Problem::MetadataOverlap(past_the_end), None);
            }
        }
        for problem in self.space.metadata().map(|metadata| metadata.problems()).unwrap_or_default()
        {
            self.findings.add(Problem::BlueFs(problem.to_string()), None);
        }
    }

    fn shares(&mut self) -> Result<()> {
        for row in self.kv.scan(SHARED, &[], None) {
            let (key, _) = row?;
            if !matches!(Id::split(&key), Some((id, [])) if self.inventory.shares.contains_key(&ShareId(id)))
            {
                let problem = Problem::OrphanRows { prefix: SHARED, count: 1 };
                self.add_if_sure(problem, Fix::SetRow(Key::new(SHARED, &[&key]), None));
            }
        }
        for (&share, right) in &self.inventory.shares {
            let key = Key::share(share);
            if self.kv.get(SHARED, &key.bytes)?.as_deref() != Some(right) {
                self.add_if_sure(
                    Problem::WrongRefCounts { share: share.0.0.get() },
                    Fix::SetRow(key, Some(right.clone())),
                );
            }
        }
        Ok(())
    }

    /// Finds the rows under `prefix` whose key does not start with an object's id.
    fn owners(&mut self, prefix: Prefix) -> Result<()> {
        let mut orphans: Vec<(Id, u64)> = Vec::new();
        for row in self.kv.scan(prefix, &[], None) {
            let (key, _) = row?;
            match (Id::split(&key).map(|(id, _)| id), orphans.last_mut()) {
                (Some(id), _) if self.inventory.objects.contains(id.0.get()) => {}
                (Some(id), Some((last, count))) if *last == id => *count += 1,
                (Some(id), _) => orphans.push((id, 1)),
                (None, _) => {
                    let problem = Problem::OrphanRows { prefix, count: 1 };
                    self.add_if_sure(problem, Fix::SetRow(Key::new(prefix, &[&key]), None));
                }
            }
        }
        for (id, count) in orphans {
            self.add_if_sure(
                Problem::OrphanRows { prefix, count },
                Fix::RemoveRows(Key::all_of(prefix, id)),
            );
        }
        Ok(())
    }

    /// Finds the records that the mount could not use. The inventory has seen to their objects.
    fn collections(&mut self, collections: &Collections) -> Result<()> {
        for row in self.kv.scan(COLLECTIONS, &[], None) {
            let (name, record) = row?;
            let mounted = str::from_utf8(&name).ok().and_then(|name| collections.get(name).ok());
            let mounted = mounted.and_then(|collection| collection.record());
            if mounted.is_none() || mounted != codec::decode::<CollectionRecord>(&record) {
                let problem = Problem::OrphanRows { prefix: COLLECTIONS, count: 1 };
                let fix = Fix::SetRow(
                    Key::new(COLLECTIONS, &[&name]),
                    mounted.as_ref().map(codec::encode),
                );
                self.findings.add(problem, Some(fix));
            }
        }
        Ok(())
    }

    fn statistics(&mut self) -> Result<()> {
        let counted = self.inventory.usage;
        let stored = stored_usage(self.kv)?;
        if stored != Some(counted) || self.space.usage() != counted {
            // A row that cannot be decoded cannot be merged into either, so any count is better.
            let fix =
                (self.inventory.complete || stored.is_none()).then_some(Fix::SetUsage(counted));
            self.findings.add(Problem::WrongStatistics, fix);
        }
        Ok(())
    }
}

/// The runs of units within `range` whose bit is `value`, in bytes.
fn runs(
    bits: &BitSlice,
    unit: u64,
    range: Range<u64>,
    value: bool,
) -> impl Iterator<Item = Range<u64>> {
    let (mut at, end) = ((range.start / unit) as usize, (range.end / unit) as usize);
    let find = move |from: usize, value: bool| {
        let rest = &bits[from..end];
        (if value { rest.first_one() } else { rest.first_zero() }).map(|found| from + found)
    };
    std::iter::from_fn(move || {
        let start = find(at, value)?;
        at = find(start, !value).unwrap_or(end);
        Some(start as u64 * unit..at as u64 * unit)
    })
}
