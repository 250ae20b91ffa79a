//! What one commit makes durable.

use std::time::{Duration, Instant};

use bluestore_blockdev::{IoContext, Purpose};
use bluestore_kvstore::{Batch, MergeRouter};

use super::cursor::{Cursor, RecordSeq};
use crate::context::{TransContext, Txc};
use crate::deferred;
use crate::error::Result;
use crate::metrics::{Counter, Meter};
use crate::write::{WriteCheck, io_context};
use bluestore_sync::now;

/// What one commit makes durable: some transactions, and the clean-up after earlier deferred writes.
/// Either may be missing.
#[derive(derive_more::Debug)]
#[debug("Group({} transactions)", txcs.len())]
pub struct Group {
    /// The transactions to commit, each sequencer's in order.
    txcs: Vec<Txc>,
    /// Transactions whose deferred writes ended before this group began: its flush covers them.
    unflushed: Vec<Txc>,
    /// Transactions whose deferred writes an earlier group flushed: this one removes their rows.
    flushed: Vec<Txc>,
    removals: Batch,
    /// The place after the group's last journal record, if it has any.
    record: Option<Cursor>,
    /// Once the group is durable, replay takes the records up to this one on trust.
    confirms: RecordSeq,
    formed: Instant,
    /// How many later groups have joined it.
    joined: u64,
}

impl Group {
    /// How many transactions it commits.
    pub fn transactions(&self) -> usize {
        self.txcs.len()
    }

    /// Takes the direct writes that were left for the group, with neighbours joined. Its other
    /// direct writes have completed.
    pub fn take_writes(&mut self) -> IoContext {
        let mut writes = Vec::with_capacity(self.txcs.len());
        self.txcs_mut().for_each(|txc| writes.extend(txc.work.take_direct()));
        writes.sort_unstable_by_key(|write| write.offset);
        io_context(writes)
    }

    /// Whether the group stands on device writes that may not have been flushed.
    pub fn needs_flush(&self) -> bool {
        !self.unflushed.is_empty() || self.has_direct_writes()
    }

    /// What a flush of just those writes is for.
    pub fn flush_purpose(&self) -> Purpose {
        if self.has_direct_writes() { Purpose::Data } else { Purpose::Deferred }
    }

    /// Its key-value changes, in order, as each transaction has encoded them.
    pub fn batches(&self) -> impl Iterator<Item = &Batch> + Clone {
        self.txcs.iter().map(|txc| txc.work.batch()).chain([&self.removals])
    }

    /// Takes its key-value changes, [folded](MergeRouter::fold) into one batch.
    pub fn take_rows(&mut self, router: &MergeRouter) -> Result<Batch> {
        Ok(router.fold(&Vec::from_iter(self.take_batches()))?)
    }

    /// What [`CommitLog::checks`](crate::CommitLog::checks) gave for each transaction.
    pub fn checks(&self) -> impl Iterator<Item = &WriteCheck> + Clone {
        self.txcs.iter().flat_map(|txc| txc.checks())
    }
}

impl Group {
    pub(super) fn new(txcs: Vec<Txc>, unflushed: Vec<Txc>, flushed: Vec<Txc>) -> Self {
        let (mut removals, record, confirms, joined) = Default::default();
        flushed.iter().for_each(|txc| deferred::remove_row(txc, &mut removals));
        Self { txcs, unflushed, flushed, removals, record, confirms, formed: now(), joined }
    }

    pub(crate) fn txcs(&self) -> &[Txc] {
        &self.txcs
    }

    pub(crate) fn txcs_mut(&mut self) -> impl Iterator<Item = &mut TransContext> {
        self.txcs.iter_mut().map(Box::as_mut)
    }

    fn has_direct_writes(&self) -> bool {
        self.txcs.iter().any(|txc| txc.cost().direct > 0)
    }

    /// What its transactions hold of the throttle.
    pub(super) fn throttle_bytes(&self) -> u64 {
        self.txcs.iter().map(|txc| txc.cost().bytes).sum()
    }

    pub(super) fn batch_bytes(&self) -> usize {
        self.batches().map(|batch| batch.as_bytes().len()).sum()
    }

    pub(super) fn take_batches(&mut self) -> impl Iterator<Item = Batch> {
        let removals = std::mem::take(&mut self.removals);
        self.txcs_mut().map(|txc| txc.work.take_batch()).chain([removals])
    }

    pub(super) fn record(&self) -> Option<Cursor> {
        self.record
    }

    pub(super) fn confirms(&self) -> RecordSeq {
        self.confirms
    }

    /// Notes what the journal has written for the group.
    pub(super) fn set_journalled(&mut self, record: Option<Cursor>, confirms: RecordSeq) {
        (self.record, self.confirms) = (record, confirms);
    }

    /// Takes in the group that was written next, so that one sync serves both.
    pub(super) fn join(&mut self, next: Self) {
        let Self { txcs, unflushed, flushed, removals, record, confirms, formed: _, joined: _ } =
            next;
        self.txcs.extend(txcs);
        self.unflushed.extend(unflushed);
        self.flushed.extend(flushed);
        self.removals.append(&removals);
        self.record = record.or(self.record);
        self.confirms = self.confirms.max(confirms);
        self.joined += 1;
    }

    /// Counts the group, which has become durable `at` that time, and says how long that took.
    pub(crate) fn record_in(&self, meter: &Meter, at: Instant) -> Duration {
        let took = at - self.formed;
        meter.add(Counter::GroupsJoined, self.joined);
        if !self.txcs.is_empty() {
            meter.record_group(self.txcs.len(), took);
        }
        took
    }

    /// Takes the transactions whose deferred writes the group's sync covers.
    pub(crate) fn take_unflushed(&mut self) -> Vec<Txc> {
        std::mem::take(&mut self.unflushed)
    }

    /// The transactions that it committed or cleaned up after: a list for each sequencer, in order.
    pub(crate) fn into_lists(self) -> impl Iterator<Item = Vec<Txc>> {
        let mut txcs = self.flushed;
        txcs.extend(self.txcs);
        txcs.sort_by_key(|txc| txc.sequencer().id);
        std::iter::from_fn(move || {
            let last = txcs.last()?.sequencer().id;
            Some(txcs.split_off(txcs.partition_point(|txc| txc.sequencer().id < last)))
        })
    }
}
