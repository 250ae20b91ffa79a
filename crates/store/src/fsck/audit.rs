//! Compares the freelist, the shares, the statistics and all other rows with the inventory.

use std::collections::BTreeMap;
use std::ops::Range;

use bitvec::slice::BitSlice;
use bytes::Bytes;

use super::fix::{Findings, Fix, Rows};
use super::inventory::Inventory;
use super::report::Problem;
use crate::collection::Collections;
use crate::format::keys::{
    ACCOUNTS, CollectionId, FAMILIES, NEEDS_REPAIR_KEY, NODES, SUBTREE_USERS, SUPER, USAGE,
};
use crate::format::keys::{ATTRIBUTES, COLLECTIONS, Id, Key, OMAP, SHARDS, SHARED, ShareId};
use crate::format::layout::Layout;
use crate::format::records::CollectionRecord;
use crate::kvstore::{KvStore, Prefix};
use crate::ranges::{intersection, without};
use crate::shared::Shared;
use crate::space::{Footprints, Space, stored_footprint, stored_usage};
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
    audit.subtree_users()?;
    [SHARDS, NODES, ATTRIBUTES, OMAP].into_iter().try_for_each(|prefix| audit.owners(prefix))?;
    audit.collections(collections)?;
    audit.statistics(&shared.footprints)?;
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
        self.findings.add(problem, (!self.inventory.has_gaps).then_some(fix));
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
                let fix = (is_data && !self.inventory.has_gaps).then_some(Fix::Relocate);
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
                self.add_if_sure(problem, Fix::set_row(Key::new(SHARED, &[&key]), None));
            }
        }
        for (&share, right) in &self.inventory.shares {
            let (key, right) = (Key::share(share), right.encode());
            if self.kv.get(SHARED, &key.bytes)?.as_deref() != right.as_deref() {
                let problem = Problem::WrongRefCounts { share: share.0.0.get() };
                self.add_if_sure(problem, Fix::set_row(key, right));
            }
        }
        Ok(())
    }

    fn subtree_users(&mut self) -> Result<()> {
        let right = self.inventory.users.iter();
        let right = right.filter_map(|(key, users)| Some((key.clone(), users.encode()?)));
        for (key, value) in self.differences(&[SUBTREE_USERS], right.collect())? {
            let layer = Id::split(&key.bytes).map_or(0, |(id, _)| id.0.get());
            self.add_if_sure(Problem::WrongMapCounts { layer }, Fix::set_row(key, value));
        }
        Ok(())
    }

    /// What makes `right` of all rows under `prefixes`.
    fn differences(&self, prefixes: &[Prefix], mut right: BTreeMap<Key, Bytes>) -> Result<Rows> {
        let mut wrong = Rows::new();
        for &prefix in prefixes {
            for row in self.kv.scan(prefix, &[], None) {
                let (key, stored) = row?;
                let key = Key::new(prefix, &[&key]);
                let value = right.remove(&key);
                if value.as_deref() != Some(&stored) {
                    wrong.push((key, value));
                }
            }
        }
        wrong.extend(right.into_iter().map(|(key, value)| (key, Some(value))));
        Ok(wrong)
    }

    /// Finds the rows under `prefix` that no object leads to.
    fn owners(&mut self, prefix: Prefix) -> Result<()> {
        let Inventory { objects, layers, subtrees, .. } = self.inventory;
        let is_owner = |id: Id| match prefix {
            SHARDS => layers.contains(id.0.get()),
            NODES => false,
            _ => objects.contains(id.0.get()),
        };
        // Runs of keys with one id, each with its length.
        let (mut orphans, mut last) = (Vec::<(Range<Key>, u64)>::new(), None);
        for row in self.kv.scan(prefix, &[], None) {
            let key = Key::new(prefix, &[&row?.0]);
            let id = Id::split(&key.bytes).map(|(id, _)| id);
            if id.is_some_and(is_owner) || subtrees.contains_key(&key) {
                last = None;
                continue;
            }
            let end = Key::new(prefix, &[&key.bytes, &[0]]);
            match orphans.last_mut().filter(|_| id.is_some() && last == id) {
                Some((keys, count)) => (keys.end, *count) = (end, *count + 1),
                None => orphans.push((key..end, 1)),
            }
            last = id;
        }
        for (keys, count) in orphans {
            self.add_if_sure(Problem::OrphanRows { prefix, count }, Fix::RemoveRows(keys));
        }
        Ok(())
    }

    /// Finds the records that the mount could not use. The inventory has seen to their objects.
    fn collections(&mut self, collections: &Collections) -> Result<()> {
        for row in self.kv.scan(COLLECTIONS, &[], None) {
            let (name, record) = row?;
            let mounted = str::from_utf8(&name).ok().and_then(|name| collections.get(name).ok());
            let mounted = mounted.and_then(|collection| collection.record());
            if mounted.is_none() || mounted != CollectionRecord::decode(&record) {
                let problem = Problem::OrphanRows { prefix: COLLECTIONS, count: 1 };
                let fix = Fix::set_row(
                    Key::new(COLLECTIONS, &[&name]),
                    mounted.map(CollectionRecord::encode),
                );
                self.findings.add(problem, Some(fix));
            }
        }
        Ok(())
    }

    fn statistics(&mut self, mounted: &Footprints) -> Result<()> {
        let Inventory { usage: counted, footprints, accounts, has_gaps, .. } = self.inventory;
        let stored = stored_usage(self.kv)?;
        let (mut rows, mut is_unreadable) =
            (self.differences(&[ACCOUNTS, FAMILIES], accounts.clone())?, stored.is_none());
        for (&id, &right) in footprints {
            let stored = stored_footprint(self.kv, id)?;
            is_unreadable |= stored.is_none();
            if stored != Some(right) || mounted.get(id) != right {
                rows.push((Key::usage(id), Some(right.to_row())));
            }
        }
        // A spoiled row ends the scan, and has been found above.
        for (key, _) in self.kv.scan(USAGE, &[], None).map_while(Result::ok) {
            let stray =
                Key::only_id(&key).map(CollectionId).filter(|id| !footprints.contains_key(id));
            rows.extend(stray.map(|id| (Key::usage(id), None)));
        }
        if stored != Some(*counted) || self.space.usage() != *counted || !rows.is_empty() {
            // A row that cannot be decoded cannot be merged into either, so any count is better.
            let fix = (!has_gaps || is_unreadable).then_some(Fix::SetUsage(*counted, rows));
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
