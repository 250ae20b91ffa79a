//! Walks every object, and then the garbage, to make the [`Inventory`].

mod maps;
mod visitor;

use std::collections::BTreeMap;

use self::visitor::Visitor;
use super::fix::{Findings, Fix};
use super::inventory::{Contested, Inventory, Summary};
use super::owners::Owners;
use super::payers::Payers;
use super::relocation::Relocation;
use super::report::{Depth, Problem};
use crate::collection::InFlight;
use crate::format::BLOCK;
use crate::format::keys::{CollectionId, GARBAGE, Id, Key, ONODES, Table, UPLOADS};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::tree::Garbage;
use crate::format::usage::{Footprint, Totals, Usage};
use crate::read::Lookup;
use crate::shared::Shared;
use crate::{Record, Result};

struct Walk<'a> {
    shared: &'a Shared,
    lookup: Lookup<'a>,
    depth: Depth,
    known: &'a Contested,
    relocation: Option<&'a mut Relocation>,
    owners: Owners,
    collections: BTreeMap<CollectionId, (String, CollectionRecord)>,
    inventory: Inventory,
    payers: Payers,
    findings: Findings,
    /// What is wrong with the object being looked at.
    problems: Vec<(Problem, Option<Fix>)>,
}

pub(super) fn inventory(shared: &Shared, depth: Depth) -> Result<(Inventory, Findings)> {
    let (inventory, findings) = walk(shared, depth, &Contested::default(), None)?;
    if inventory.contested.units.is_empty() && inventory.contested.ids.is_empty() {
        return Ok((inventory, findings));
    }
    let Inventory { contested, .. } = { inventory };
    walk(shared, depth, &contested, None)
}

/// As it will be after `relocation`. The findings' fixes change the objects to match.
pub(super) fn inventory_after(
    shared: &Shared,
    relocation: &mut Relocation,
) -> Result<(Inventory, Findings)> {
    walk(shared, Depth::Metadata, &Contested::default(), Some(relocation))
}

fn walk(
    shared: &Shared,
    depth: Depth,
    known: &Contested,
    relocation: Option<&mut Relocation>,
) -> Result<(Inventory, Findings)> {
    let (kv, nothing) = (shared.storage.kv(), InFlight::default());
    let (lookup, owners) = (shared.lookup(&nothing), Owners::find(kv)?);
    let mut inventory = Inventory::new(lookup.layout());
    let existing = shared.collections.all().into_iter();
    let collections: BTreeMap<_, _> =
        existing.filter_map(|(name, one)| one.record().map(|it| (it.id, (name, it)))).collect();
    for &id in collections.keys() {
        inventory.note_id(id.0);
        inventory.footprints.insert(id, Footprint::default());
    }
    let (payers, findings, problems) = Default::default();
    let mut walk = Walk {
        shared,
        lookup,
        depth,
        known,
        relocation,
        owners,
        collections,
        inventory,
        payers,
        findings,
        problems,
    };
    for prefix in [ONODES, UPLOADS, GARBAGE] {
        for row in kv.scan(prefix, &[], None) {
            let (key, row) = row?;
            match Key::new(prefix, &[&key]) {
                key if prefix == GARBAGE => walk.visit_garbage(key, &row)?,
                key => walk.visit(key, &row)?,
            }
        }
    }
    let Walk { mut inventory, payers, findings, .. } = walk;
    inventory.accounts = payers.settle(kv, &mut inventory.footprints)?;
    let ids = inventory.accounts.keys().filter_map(|key| Key::only_id(&key.bytes));
    inventory.highest_id = inventory.highest_id.max(ids.max());
    let Inventory { contested, used, has_gaps, .. } = &mut inventory;
    contested.can_relocate = !*has_gaps && contested.surplus_owners <= used.count_zeros();
    Ok((inventory, findings))
}

impl Walk<'_> {
    fn orphan(&mut self, key: Key) {
        let problem = Problem::OrphanRows { prefix: key.prefix, count: 1 };
        self.findings.add(problem, Some(Fix::set_row(key, None)));
    }

    fn visit(&mut self, key: Key, row: &[u8]) -> Result<()> {
        let Some((collection, name)) = Id::split(&key.bytes) else {
            self.orphan(key);
            return Ok(());
        };
        self.inventory.note_id(collection);
        let (collection, record) =
            self.collections.entry(CollectionId(collection)).or_insert_with_key(|&id| {
                let name = id.lost_and_found(|name| {
                    self.shared.collections.get(name).is_ok_and(|taken| taken.record().is_some())
                });
                let fix = Fix::AddCollection(name.clone(), CollectionRecord::new(id));
                self.findings.add(Problem::LostCollection(name.clone()), Some(fix));
                (name, CollectionRecord::new(id))
            });
        let (object, home) = ((collection.clone(), name.to_vec()), *record);

        let (usage, footprint) = match Onode::decode(row) {
            Ok(onode) => {
                let right = self.visit_onode(&key, home, onode)?;
                let tables =
                    home.quota.map(|_| self.lookup.tables_footprint(&right)).transpose()?;
                (right.usage(), right.footprint(home, name.len()) + tables.unwrap_or_default())
            }
            Err(_) => {
                self.damaged(Record::Onode);
                (
                    Usage { objects: 1, ..Usage::default() },
                    Footprint { objects: 1, ..Footprint::default() },
                )
            }
        };
        self.inventory.usage += usage;
        *self.inventory.footprints.entry(home.id).or_default() += footprint;
        self.report(Some(object));
        Ok(())
    }

    fn report(&mut self, object: Option<(String, Vec<u8>)>) {
        for (problem, fix) in self.problems.drain(..) {
            self.findings.add_for(object.clone(), problem, fix);
        }
    }

    fn damaged(&mut self, record: Record) {
        self.inventory.has_gaps = true;
        self.problems.push((Problem::Damaged(record), None));
    }

    fn add_problems(&mut self, problems: Vec<Problem>) {
        let can_relocate = self.known.can_relocate;
        self.problems.extend(problems.into_iter().map(|problem| {
            let is_overlap = matches!(problem, Problem::Overlap { .. });
            (problem, (is_overlap && can_relocate).then_some(Fix::Relocate))
        }));
    }

    /// Returns the onode as it should be.
    fn visit_onode(&mut self, key: &Key, home: CollectionRecord, onode: Onode) -> Result<Onode> {
        let (id, layer) = (onode.id.0, onode.layer().id.0);
        self.inventory.note_id(id.max(layer).max(onode.version.id().unwrap_or(id)));
        let Inventory { objects, layers, contested, .. } = &mut self.inventory;
        contested.ids.extend((!objects.insert(id.0.get())).then_some(id));
        contested.ids.extend((!layers.insert(layer.0.get())).then_some(layer));
        if self.known.ids.contains(&id) || self.known.ids.contains(&layer) {
            let fix = Fix::Renumber(key.clone(), onode.clone());
            self.problems.push((Problem::DuplicateId, Some(fix)));
        }

        let mut right = onode.clone();
        for table in Table::ALL.into_iter().filter(|&table| self.owners.has(onode.id, table)) {
            right.set_may_have(table, true);
        }
        let mut visitor = Visitor::of(&onode, home.id, &mut self.payers);
        let Summary { mut totals, end, is_damaged, problems, .. } =
            self.visit_map(&mut right, &mut visitor)?;
        self.add_problems(problems);
        visitor.account.into_iter().for_each(|account| right.join(account));

        // Decoding has verified the checksum of inline data, so no depth has more to check.
        totals +=
            Totals { stored: onode.inline_data().map_or(0, |_| onode.stored), ..Totals::default() };
        totals.stored = totals.stored.saturating_sub(end.saturating_sub(onode.size));
        right.set_totals(totals);
        // A small object of an earlier format is counted whenever that is needed.
        let is_counted = onode.counts.is_some() || !onode.is_small() || right.kin.is_some();
        let mut row = right.clone();
        row.counts.take_if(|_| !is_counted);
        if is_damaged || end > onode.size.next_multiple_of(BLOCK) {
            self.damaged(Record::ExtentMap);
        } else if totals.stored < onode.stored {
            self.inventory.has_gaps = true;
            self.problems
                .push((Problem::MissingData { bytes: onode.stored - totals.stored }, None));
        } else if row != onode {
            let fix = Fix::set_row(key.clone(), Some(row.encode()));
            self.problems.push((Problem::WrongOnode, Some(fix)));
        }
        Ok(right)
    }

    /// Damage in it hides nothing that is still wanted.
    fn visit_garbage(&mut self, key: Key, row: &[u8]) -> Result<()> {
        let (Some(id), Ok(garbage)) = (Key::only_id(&key.bytes), Garbage::decode(row)) else {
            self.orphan(key);
            return Ok(());
        };
        self.inventory.note_id(id);
        let mut problems = self.visit_remains(garbage)?.problems;
        problems.retain(|problem| matches!(problem, Problem::Overlap { .. }));
        self.add_problems(problems);
        self.report(None);
        Ok(())
    }
}
