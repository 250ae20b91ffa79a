//! All that a transaction's operations have done so far.
//!
//! Nobody else sees it, and dropping it undoes it. Its overlay, which readers will see, and its
//! work for the engine always hold the same data.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::plan::Route;
use super::step::RemainingSteps;
use crate::blockdev::aligned;
use crate::collection::{FreedSpace, Overlay};
use crate::format::keys::{Key, ShareId};
use crate::format::layout::Layout;
use crate::format::records::CollectionRecord;
use crate::format::ref_counts::RefCounts;
use crate::format::usage::Usage;
use crate::format::{BLOCK, codec};
use crate::freelist::Freelist;
use crate::ranges::push_joined;
use crate::read::Lookup;
use crate::space::Reservation;
use crate::txn::{self, Seq};
use crate::{Error, ErrorKind, Result, Tag, Version, kvstore};

/// More than the engine adds to a deferred write in its row.
const DEFERRED_OVERHEAD: u64 = 32;

pub(super) struct Staged<'a> {
    seq: Seq,
    record: Option<CollectionRecord>,
    changes: Overlay,
    /// The data writes so far. The batch and the releases are added last.
    work: txn::Transaction,
    /// The most that its deferred writes take in their row. Each rewrites whole blocks, so this can be far
    /// more than the operations' data.
    deferred_bytes: u64,
    allocated: Reservation<'a>,
    freed: FreedSpace,
    /// Each share's changes, in order. They are counted last, under a claim.
    users: BTreeMap<ShareId, Vec<UserChange>>,
    usage: Usage,
    remaining: RemainingSteps,
    version: Option<Version>,
}

/// A transaction that can be published and queued.
pub(super) struct Ready<'a> {
    pub(super) allocated: Reservation<'a>,
    pub(super) seq: Seq,
    pub(super) record: Option<CollectionRecord>,
    pub(super) changes: Overlay,
    pub(super) usage: Usage,
    pub(super) work: txn::Transaction,
    /// What the batch gives to the freelist. `work` does not release it yet.
    pub(super) freed: FreedSpace,
    pub(super) deferred_bytes: u64,
}

/// One user more or less for each unit of some shared space.
enum UserChange {
    Add(Range<u64>),
    /// With what the statistics lose, besides the space, for each unit that this frees.
    Remove(Range<u64>, Usage),
}

impl<'a> Staged<'a> {
    pub(super) fn new(
        seq: Seq,
        record: Option<CollectionRecord>,
        allocated: Reservation<'a>,
    ) -> Self {
        Self {
            seq,
            record,
            changes: Overlay::default(),
            work: txn::Transaction::new(),
            deferred_bytes: 0,
            allocated,
            freed: FreedSpace::default(),
            users: BTreeMap::new(),
            usage: Usage::default(),
            remaining: RemainingSteps::default(),
            version: None,
        }
    }

    pub(super) fn remaining(&self) -> &RemainingSteps {
        &self.remaining
    }

    pub(super) fn remaining_mut(&mut self) -> &mut RemainingSteps {
        &mut self.remaining
    }

    pub(super) fn version(&self) -> Option<Version> {
        self.version
    }

    pub(super) fn set_version(&mut self, version: Version) {
        self.version = Some(version);
    }

    pub(super) fn changes(&self) -> &Overlay {
        &self.changes
    }

    /// `None` while the collection does not exist.
    pub(super) fn record(&self) -> Option<CollectionRecord> {
        self.record
    }

    pub(super) fn set_record(&mut self, name: &str, record: Option<CollectionRecord>) {
        self.set_row(Key::collection(name), record.as_ref().map(codec::encode));
        self.record = record;
        self.retag(|tag| tag.collection(record.map(|record| record.id.number())));
    }

    pub(super) fn set_row(&mut self, key: Key, value: Option<Bytes>) {
        self.changes.rows_mut().set(self.seq, key, value);
    }

    pub(super) fn remove_range(&mut self, range: Range<Key>) {
        self.changes.rows_mut().remove_range(self.seq, range);
    }

    /// Every row of `range` has been removed, so the next scan of it need not step over them.
    pub(super) fn note_empty(&mut self, range: Range<Key>) {
        self.changes.rows_mut().note_empty(self.seq, range);
    }

    /// The change to the statistics. Allocated bytes are counted by [`finish`](Self::finish).
    pub(super) fn usage_mut(&mut self) -> &mut Usage {
        &mut self.usage
    }

    pub(super) fn allocate(&mut self, len: u64) -> Result<Vec<Range<u64>>> {
        self.allocated.take(len, self.work.tag())
    }

    /// Changes the tag of the allocations and the writes that follow.
    pub(super) fn retag(&mut self, change: impl FnOnce(Tag) -> Tag) {
        self.work.set_tag(change(self.work.tag()));
    }

    /// Writes each block of `data` to its address.
    pub(super) fn write(
        &mut self,
        addresses: impl Iterator<Item = u64>,
        data: Bytes,
        route: Route,
    ) {
        if route == Route::Deferred {
            return self.patch(addresses, 0..data.len() as u64, data);
        }
        for (start, part) in runs(addresses, data) {
            self.changes.write_direct(start, part.clone());
            self.work.write_direct(start, part);
        }
    }

    /// A deferred [`write`](Self::write), of which only the bytes `changed` of `data` are new.
    pub(super) fn patch(
        &mut self,
        addresses: impl Iterator<Item = u64>,
        changed: Range<u64>,
        data: Bytes,
    ) {
        let mut done = 0;
        for (start, part) in runs(addresses, data) {
            let on_device = |at: u64| start + at.saturating_sub(done);
            let changed = on_device(changed.start)..on_device(changed.end);
            done += part.len() as u64;
            self.changes.write_deferred(self.seq, start, &part);
            self.deferred_bytes += DEFERRED_OVERHEAD + part.len() as u64;
            self.work.patch_deferred(start, part, changed);
        }
    }

    pub(super) fn add_padding(&mut self, bytes: u64) {
        self.changes.add_padding(bytes);
    }

    pub(super) fn deferred_bytes(&self) -> u64 {
        self.deferred_bytes
    }

    /// What it holds in memory to make whole blocks of partial writes.
    pub(super) fn rewritten_bytes(&self) -> u64 {
        self.deferred_bytes + self.changes.padding_bytes()
    }

    /// Gives up a unit. If that frees it, the statistics lose `usage` too.
    pub(super) fn let_go(&mut self, unit: Range<u64>, share: Option<ShareId>, usage: Usage) {
        let Some(share) = share else {
            self.usage -= usage;
            return push_joined(&mut self.freed.own, unit);
        };
        let changes = self.users.entry(share).or_default();
        match changes.last_mut() {
            Some(UserChange::Remove(last, same)) if last.end == unit.start && *same == usage => {
                last.end = unit.end;
            }
            _ => changes.push(UserChange::Remove(unit, usage)),
        }
    }

    /// Counts one more user of a unit.
    pub(super) fn add_user(&mut self, unit: Range<u64>, share: ShareId) {
        let changes = self.users.entry(share).or_default();
        match changes.last_mut() {
            Some(UserChange::Add(last)) if last.end == unit.start => last.end = unit.end,
            _ => changes.push(UserChange::Add(unit)),
        }
    }

    /// The shares whose users it changes.
    pub(super) fn shares(&self) -> Vec<ShareId> {
        self.users.keys().copied().collect()
    }

    /// Updates the reference counts, and releases what has lost its last user.
    pub(super) fn count_users(&mut self, lookup: Lookup<'_>) -> Result<()> {
        let layout = lookup.layout();
        for (share, changes) in std::mem::take(&mut self.users) {
            let only_leaves = changes.iter().all(|change| matches!(change, UserChange::Remove(..)));
            match lookup.row(&Key::share(share)).and_then(|row| recount(row, changes, layout)) {
                Ok((counts, freed)) => {
                    for (address, saving) in freed {
                        push_joined(&mut self.freed.shared, address..address + layout.unit);
                        self.usage -= saving;
                    }
                    self.set_row(Key::share(share), counts.encode(layout));
                }
                // A damaged object must be removable, and counts that stay too high free nothing.
                Err(error) if only_leaves && is_damage(&error) => {
                    tracing::warn!(%error, "space leaks until a repair");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives the engine's transaction its batch.
    pub(super) fn finish(self, freelist: &dyn Freelist) -> Result<Ready<'a>> {
        let Self { seq, record, changes, mut work, allocated, freed, mut usage, .. } = self;
        let (mut batch, mut freed_bytes) = (changes.rows().to_batch(), 0);
        for extent in allocated.extents() {
            freelist.allocate(extent.clone(), &mut batch)?;
            usage.allocated += (extent.end - extent.start) as i64;
        }
        for extent in freed.own.iter().chain(&freed.shared) {
            freelist.release(extent.clone(), &mut batch)?;
            freed_bytes += extent.end - extent.start;
        }
        usage.allocated -= freed_bytes as i64;
        if usage != Usage::default() {
            usage.add_in(&mut batch);
        }
        *work.batch_mut() = batch;
        let deferred_bytes = self.deferred_bytes;
        Ok(Ready { allocated, seq, record, changes, usage, work, freed, deferred_bytes })
    }
}

/// As opposed to a failure that may pass.
fn is_damage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Damaged(_) | ErrorKind::Kv(kvstore::Error::Damaged { .. }))
}

/// The blocks of `data` that follow each other on the device, each run with its address.
fn runs(addresses: impl Iterator<Item = u64>, data: Bytes) -> impl Iterator<Item = (u64, Bytes)> {
    let (mut extents, mut data) = (Vec::new(), aligned(data));
    addresses.for_each(|address| push_joined(&mut extents, address..address + BLOCK));
    extents
        .into_iter()
        .map(move |Range { start, end }| (start, data.split_to((end - start) as usize)))
}

/// A share's counts after `changes`, and each unit that lost its last user, with its saving.
fn recount(
    row: Option<Bytes>,
    changes: Vec<UserChange>,
    layout: &Layout,
) -> Result<(RefCounts, Vec<(u64, Usage)>)> {
    let counts = row.map(|row| RefCounts::decode(&row, layout)).transpose()?;
    let (mut counts, mut freed) = (counts.unwrap_or_default(), Vec::new());
    for change in changes {
        match change {
            UserChange::Add(extent) => counts.add_user(extent, layout),
            UserChange::Remove(extent, saving) => {
                for address in layout.units_of(extent) {
                    if counts.remove_user(address)? {
                        freed.push((address, saving));
                    }
                }
            }
        }
    }
    Ok((counts, freed))
}
