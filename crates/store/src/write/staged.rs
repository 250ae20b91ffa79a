//! All that a transaction's operations have done so far.
//!
//! Nobody else sees it, and dropping it undoes it. Its overlay, which readers will see, and its
//! work for the engine always hold the same data.

use std::ops::Range;

use bytes::Bytes;

use super::plan::Route;
use super::sharing::Sharing;
use super::step::Step;
use crate::blockdev::aligned;
use crate::collection::{Claim, FreedSpace, Overlay};
use crate::format::BLOCK;
use crate::format::keys::{CollectionId, Id, Key};
use crate::format::records::CollectionRecord;
use crate::format::shard::{Shard, Unit};
use crate::format::usage::{Footprint, Usage};
use crate::freelist::Freelist;
use crate::ranges::push_joined;
use crate::space::{Charges, Reservation};
use crate::txn::{self, Seq};
use crate::{Result, Tag, Version};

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
    sharing: Sharing<'a>,
    usage: Usage,
    charges: Charges,
    /// The part of its collection's charge that was there already, and is only counted from now on.
    newly_counted: i64,
    /// The rows of retired layers that it removes.
    retired_rows: Vec<Key>,
    garbage: Vec<Id>,
    /// The first step of each cut. After a step, the next.
    steps: Vec<Step>,
    version: Option<Version>,
}

/// A transaction that can be published and queued.
pub(super) struct Ready<'a> {
    pub(super) allocated: Reservation<'a>,
    pub(super) seq: Seq,
    pub(super) record: Option<CollectionRecord>,
    pub(super) changes: Overlay,
    pub(super) claim: Claim<'a>,
    pub(super) usage: Usage,
    pub(super) charges: Charges,
    pub(super) newly_counted: i64,
    pub(super) retired_rows: Vec<Key>,
    pub(super) garbage: Vec<Id>,
    pub(super) steps: Vec<Step>,
    pub(super) version: Option<Version>,
    pub(super) work: txn::Transaction,
    /// What the batch gives to the freelist. `work` does not release it yet.
    pub(super) freed: FreedSpace,
    pub(super) deferred_bytes: u64,
}

impl<'a> Staged<'a> {
    pub(super) fn new(
        seq: Seq,
        record: Option<CollectionRecord>,
        allocated: Reservation<'a>,
        sharing: Sharing<'a>,
    ) -> Self {
        Self {
            seq,
            record,
            changes: Overlay::default(),
            work: txn::Transaction::new(),
            deferred_bytes: 0,
            allocated,
            freed: FreedSpace::default(),
            sharing,
            charges: Charges::default(),
            newly_counted: 0,
            retired_rows: Vec::new(),
            garbage: Vec::new(),
            usage: Usage::default(),
            steps: Vec::new(),
            version: None,
        }
    }

    pub(super) fn add_step(&mut self, step: Step) {
        self.steps.push(step);
    }

    /// Leaves a row of garbage to the background.
    pub(super) fn add_garbage(&mut self, id: Id) {
        self.garbage.push(id);
    }

    pub(super) fn sharing(&mut self) -> &mut Sharing<'a> {
        &mut self.sharing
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
        self.set_row(Key::collection(name), record.map(CollectionRecord::encode));
        self.record = record;
        self.retag(|tag| tag.collection(record.map(|record| record.id.number())));
    }

    pub(super) fn set_row(&mut self, key: Key, value: Option<Bytes>) {
        self.changes.rows_mut().set(self.seq, key, value);
    }

    pub(super) fn remove_retired_row(&mut self, key: Key) {
        self.set_row(key.clone(), None);
        self.retired_rows.push(key);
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

    pub(super) fn charges_mut(&mut self) -> &mut Charges {
        &mut self.charges
    }

    /// Charges a collection for metadata that it has already, or with less than 0 stops to.
    pub(super) fn start_counting(&mut self, collection: CollectionId, metadata: i64) {
        self.charges.add(collection, Footprint { metadata, ..Footprint::default() });
        self.newly_counted += metadata;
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

    /// Gives up a unit of `shard`.
    pub(super) fn let_go(&mut self, Unit { address, share, usage }: Unit, shard: &Shard) {
        let extent = address..address + shard.unit;
        if let Some(share) = share {
            return self.sharing.remove_user(share, extent, usage);
        }
        self.usage -= usage;
        push_joined(
            if shard.is_retired { &mut self.freed.shared } else { &mut self.freed.own },
            extent,
        );
    }

    /// Counts the users of shared space, and gives the engine's transaction its batch.
    pub(super) fn finish(self, freelist: &dyn Freelist) -> Result<Ready<'a>> {
        let Self { seq, record, changes, mut work, allocated, mut freed, mut usage, .. } = self;
        let Self { mut charges, newly_counted, retired_rows, garbage, deferred_bytes, .. } = self;
        let (claim, unused) = self.sharing.finish(&mut charges)?;
        freed.shared.extend(unused.extents);
        usage -= unused.usage;

        let (mut batch, mut freed_bytes) = (changes.rows().to_batch(), 0);
        claim.add_to(&mut batch);
        charges.add_to(&mut batch);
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
        Ok(Ready {
            allocated,
            seq,
            record,
            changes,
            claim,
            usage,
            charges,
            newly_counted,
            retired_rows,
            garbage,
            work,
            freed,
            deferred_bytes,
            steps: self.steps,
            version: self.version,
        })
    }
}

/// The blocks of `data` that follow each other on the device, each run with its address.
fn runs(addresses: impl Iterator<Item = u64>, data: Bytes) -> impl Iterator<Item = (u64, Bytes)> {
    let (mut extents, mut data) = (Vec::new(), aligned(data));
    addresses.for_each(|address| push_joined(&mut extents, address..address + BLOCK));
    extents
        .into_iter()
        .map(move |Range { start, end }| (start, data.split_to((end - start) as usize)))
}
