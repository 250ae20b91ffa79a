//! Walks every object, and adds up what they own.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bitvec::vec::BitVec;
use bytes::Bytes;
use roaring::RoaringTreemap;

use super::data;
use super::fix::{Findings, Fix};
use super::owners::Owners;
use super::relocation::Relocation;
use super::report::{Depth, Problem};
use crate::collection::Collections;
use crate::format::keys::{CollectionId, Id, Key, ONODES, SHARDS, ShareId, Table, UPLOADS};
use crate::format::layout::Layout;
use crate::format::records::{CollectionRecord, Onode};
use crate::format::ref_counts::RefCounts;
use crate::format::shard::{Shard, Slot};
use crate::format::usage::Usage;
use crate::format::{BLOCK, shard_row};
use crate::read::Storage;
use crate::{Record, Result};

/// What the objects say. Its memory is a bit for each unit of the device, a compressed set of
/// the ids, and a row for each share.
pub(super) struct Inventory {
    /// By the unit's number; the label and the journal count as used.
    pub(super) used: BitVec,
    /// The rows that the shares should have.
    pub(super) shares: BTreeMap<ShareId, Bytes>,
    /// Their ids.
    pub(super) objects: RoaringTreemap,
    pub(super) usage: Usage,
    pub(super) highest_id: Option<Id>,
    /// False if some metadata could not be read, so that more may be in use than was seen.
    pub(super) complete: bool,
    contested: Contested,
}

/// What a first walk found to have two owners. Only a second can name them both.
#[derive(Default)]
struct Contested {
    units: BTreeSet<u64>,
    ids: BTreeSet<Id>,
    /// The owners of those units, less the first of each.
    surplus_owners: usize,
    /// Whether each can get a unit of its own, since enough are surely unused.
    can_relocate: bool,
}

struct Walk<'a> {
    source: Objects<'a>,
    depth: Depth,
    known: &'a Contested,
    relocation: Option<&'a mut Relocation>,
    collections: BTreeMap<CollectionId, String>,
    inventory: Inventory,
    findings: Findings,
    /// What is wrong with the object being looked at.
    problems: Vec<(Problem, Option<Fix>)>,
}

impl Inventory {
    /// How to give each owner of a contested unit its own, and to move all data out of what is
    /// `taken`. `None` if there is too little space outside that.
    pub(super) fn into_relocation(mut self, taken: &[Range<u64>], unit: u64) -> Option<Relocation> {
        let is_used =
            |address: &u64| self.used.get((address / unit) as usize).is_some_and(|used| *used);
        let units = taken.iter().flat_map(|extent| extent.clone().step_by(unit as usize));
        let evicted: BTreeSet<u64> = units.filter(is_used).collect();
        taken.iter().for_each(|extent| self.mark_used(extent, unit));
        let has_room = self.contested.surplus_owners + evicted.len() <= self.used.count_zeros();
        self.contested.units.extend(&evicted);
        has_room.then(|| Relocation::new(self.contested.units, evicted, self.used, unit))
    }

    fn mark_used(&mut self, extent: &Range<u64>, unit: u64) {
        let number = |address: u64| ((address / unit) as usize).min(self.used.len());
        let units = number(extent.start)..number(extent.end);
        self.used[units].fill(true);
    }
}

/// Where the objects are found.
#[derive(Clone, Copy)]
pub(super) struct Objects<'a> {
    storage: &'a Storage,
    layout: &'a Layout,
    collections: &'a Collections,
}

impl<'a> Objects<'a> {
    pub(super) fn new(
        storage: &'a Storage,
        layout: &'a Layout,
        collections: &'a Collections,
    ) -> Self {
        Self { storage, layout, collections }
    }

    pub(super) fn inventory(self, depth: Depth) -> Result<(Inventory, Findings)> {
        let (inventory, findings) = Walk::new(self, depth, &Contested::default()).run()?;
        if inventory.contested.units.is_empty() && inventory.contested.ids.is_empty() {
            return Ok((inventory, findings));
        }
        let Inventory { contested, .. } = { inventory };
        Walk::new(self, depth, &contested).run()
    }

    /// As it will be after `relocation`. The findings' fixes change the objects to match.
    pub(super) fn inventory_after(
        self,
        relocation: &mut Relocation,
    ) -> Result<(Inventory, Findings)> {
        let none = Contested::default();
        Walk { relocation: Some(relocation), ..Walk::new(self, Depth::Metadata, &none) }.run()
    }
}

impl<'a> Walk<'a> {
    fn new(source: Objects<'a>, depth: Depth, known: &'a Contested) -> Self {
        let layout = source.layout;
        let mut used = BitVec::repeat(false, (layout.data.end / layout.unit) as usize);
        used[..(layout.data.start / layout.unit) as usize].fill(true);
        let all = source.collections.all().into_iter();
        let collections: BTreeMap<_, _> =
            all.filter_map(|(name, one)| Some((one.record()?.id, name))).collect();
        let inventory = Inventory {
            used,
            shares: BTreeMap::new(),
            objects: RoaringTreemap::new(),
            usage: Usage::default(),
            highest_id: collections.keys().last().map(|id| id.0),
            complete: true,
            contested: Contested::default(),
        };
        let (relocation, findings, problems) = Default::default();
        Self { source, depth, known, relocation, collections, inventory, findings, problems }
    }

    fn run(mut self) -> Result<(Inventory, Findings)> {
        let owners = Owners::find(self.source.storage.kv())?;
        for prefix in [ONODES, UPLOADS] {
            for row in self.source.storage.kv().scan(prefix, &[], None) {
                let (key, onode) = row?;
                self.visit(Key::new(prefix, &[&key]), &onode, &owners)?;
            }
        }
        let Inventory { contested, used, complete, .. } = &mut self.inventory;
        contested.can_relocate = *complete && contested.surplus_owners <= used.count_zeros();
        Ok((self.inventory, self.findings))
    }

    fn note_id(&mut self, id: Id) {
        self.inventory.highest_id = self.inventory.highest_id.max(Some(id));
    }

    fn visit(&mut self, key: Key, row: &[u8], owners: &Owners) -> Result<()> {
        let Some((collection, name)) = Id::split(&key.bytes) else {
            let problem = Problem::OrphanRows { prefix: key.prefix, count: 1 };
            self.findings.add(problem, Some(Fix::SetRow(key, None)));
            return Ok(());
        };
        self.note_id(collection);
        let collection =
            self.collections.entry(CollectionId(collection)).or_insert_with_key(|&id| {
                let name = id.lost_and_found(|name| {
                    self.source.collections.get(name).is_ok_and(|taken| taken.record().is_some())
                });
                let fix =
                    Fix::AddCollection(name.clone(), CollectionRecord { id, compression: None });
                self.findings.add(Problem::LostCollection(name.clone()), Some(fix));
                name
            });
        let object = (collection.clone(), name.to_vec());

        self.inventory.usage.objects += 1;
        match Onode::decode(row) {
            Ok(onode) => self.visit_onode(key, onode, owners)?,
            Err(_) => self.damaged(Record::Onode),
        }
        for (problem, fix) in self.problems.drain(..) {
            self.findings.add_for(Some(object.clone()), problem, fix);
        }
        Ok(())
    }

    fn damaged(&mut self, record: Record) {
        self.inventory.complete = false;
        self.problems.push((Problem::Damaged(record), None));
    }

    fn visit_onode(&mut self, key: Key, onode: Onode, owners: &Owners) -> Result<()> {
        self.note_id(onode.id.0.max(onode.version.id().unwrap_or(onode.id.0)));
        if !self.inventory.objects.insert(onode.id.0.0.get()) {
            self.inventory.contested.ids.insert(onode.id.0);
        }
        if self.known.ids.contains(&onode.id.0) {
            self.problems
                .push((Problem::DuplicateId, Some(Fix::Renumber(key.clone(), onode.clone()))));
        }

        // Decoding has verified the checksum of inline data, so no depth has more to check.
        let mut stored = onode.inline_data().map_or(0, |_| onode.stored);
        self.inventory.usage.stored += stored as i64;

        let (mut right, mut readable) = (onode.clone(), true);
        for shard in shards_of(self.source, &onode, owners) {
            let past_the_end = onode.size.next_multiple_of(BLOCK)..u64::MAX;
            match shard? {
                Some(mut shard) if shard.written.and(shard.blocks(&past_the_end)).is_empty() => {
                    self.relocate(&mut right, &mut shard);
                    let usage = shard.logical_usage(onode.size);
                    stored += usage.stored as u64;
                    self.inventory.usage += usage;
                    self.visit_shard(&shard)?;
                }
                _ => readable = false,
            }
        }
        if !readable {
            self.damaged(Record::ExtentMap);
            return Ok(());
        }

        if stored < onode.stored {
            self.inventory.complete = false;
            self.problems.push((Problem::MissingData { bytes: onode.stored - stored }, None));
            return Ok(());
        }

        right.stored = stored;
        for table in Table::ALL {
            if owners.has(onode.id, table) {
                right.set_may_have(table, true);
            }
        }
        if right != onode {
            self.problems.push((Problem::WrongOnode, Some(Fix::SetRow(key, Some(right.encode())))));
        }
        Ok(())
    }

    fn relocate(&mut self, onode: &mut Onode, shard: &mut Shard) {
        let Some(address) = self.relocation.as_mut().and_then(|relocation| relocation.apply(shard))
        else {
            return;
        };
        if onode.is_small() {
            onode.set_shard(shard_row::encode(shard));
        } else {
            let fix = Fix::SetRow(Key::shard(onode.id, shard.start), shard_row::encode(shard));
            self.problems.push((Problem::Overlap { address }, Some(fix)));
        }
    }

    fn visit_shard(&mut self, shard: &Shard) -> Result<()> {
        let layout = self.source.layout;
        let plain = shard.used_slots().iter().filter_map(|slot| match *slot {
            Slot::Plain { address, share } => Some((address, share, Usage::default())),
            _ => None,
        });
        let in_blobs = shard.blobs.iter().flat_map(|blob| {
            blob.units(layout.unit).map(|(address, usage)| (address, blob.share, usage))
        });

        let mut shares: BTreeMap<ShareId, RefCounts> = BTreeMap::new();
        let mut overlap = None;
        for (address, share, usage) in plain.chain(in_blobs) {
            let mut first_user = true;
            if let Some(share) = share {
                let counts = shares.entry(share).or_insert_with(|| {
                    let so_far = self.inventory.shares.get(&share);
                    so_far.and_then(|row| RefCounts::decode(row, layout).ok()).unwrap_or_default()
                });
                first_user = !counts.contains(address);
                counts.add_user(address..address + layout.unit, layout);
            }
            if first_user && self.inventory.used.replace((address / layout.unit) as usize, true) {
                self.inventory.contested.units.insert(address);
                self.inventory.contested.surplus_owners += 1;
            } else if first_user {
                self.inventory.usage += Usage { allocated: layout.unit as i64, ..usage };
            }
            overlap = overlap.or(self.known.units.get(&address).copied());
        }
        for (share, counts) in shares {
            self.note_id(share.0);
            self.inventory.shares.extend(counts.encode(self.source.layout).map(|row| (share, row)));
        }

        let named = |(problem, _): &(Problem, _)| matches!(problem, Problem::Overlap { .. });
        if let Some(address) = overlap.filter(|_| !self.problems.iter().any(named)) {
            let fix = self.known.can_relocate.then_some(Fix::Relocate);
            self.problems.push((Problem::Overlap { address }, fix));
        }
        // One owner has most likely written over the other's data.
        if self.depth == Depth::Deep || overlap.is_some() {
            let bad = data::bad_offsets(self.source.storage, layout, shard)?.into_iter();
            self.problems.extend(bad.map(|offset| (Problem::BadData { offset }, None)));
        }
        Ok(())
    }
}

/// An object's shards, with `None` for each that is damaged or out of place.
fn shards_of<'a>(
    source: Objects<'a>,
    onode: &'a Onode,
    owners: &Owners,
) -> impl Iterator<Item = Result<Option<Shard>>> + use<'a> {
    let own = onode.shard().map(|row| Ok(shard_row::decode(0, row, source.layout).ok()));
    let rows =
        owners.has_shards(onode.id).then(|| source.storage.scan(Key::all_of(SHARDS, onode.id.0)));
    own.into_iter().chain(rows.into_iter().flatten().map(move |row| {
        let (key, row) = row?;
        let shard = shard_row::decode_keyed(key.after_id(), &row, source.layout);
        Ok(shard.ok().filter(|_| !onode.is_small() && onode.inline_data().is_none()))
    }))
}
