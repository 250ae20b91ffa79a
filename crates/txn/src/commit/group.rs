use std::sync::Arc;
use std::time::Instant;

use bluestore_kvstore::Batch;

use super::journal::{Appended, RecordSeq};
use crate::shared::Shared;
use crate::state::Txc;
use crate::threads::kv_finalize::Event;
use crate::transaction::Write;
use crate::{Result, deferred};

/// What one commit makes durable.
pub(crate) struct Group {
    /// The transactions to commit, each sequencer's in order.
    pub(crate) txcs: Vec<Txc>,
    /// Transactions whose deferred writes ended before this group began: its flush covers them.
    pub(crate) unflushed: Vec<Txc>,
    /// Transactions whose deferred writes an earlier group flushed: this one removes their rows.
    pub(crate) stable: Vec<Txc>,
    /// All the group's key-value changes.
    pub(crate) batch: Batch,
    /// The last journal record of the group, if it has any.
    pub(crate) record: Option<Appended>,
    /// Once the group is durable, replay takes the records up to this one on trust.
    pub(crate) vouches: RecordSeq,
    pub(crate) formed: Instant,
    /// How many later groups have joined it.
    pub(crate) joined: u64,
}

impl Group {
    pub(crate) fn new(txcs: Vec<Txc>, unflushed: Vec<Txc>, stable: Vec<Txc>) -> Self {
        let (batch, record, vouches, joined) = Default::default();
        Self { txcs, unflushed, stable, batch, record, vouches, formed: Instant::now(), joined }
    }

    /// Takes in the group that was written next, so that one sync serves both.
    pub(crate) fn join(&mut self, next: Self) {
        let Self { txcs, unflushed, stable, batch, record, vouches, formed: _, joined: _ } = next;
        self.txcs.extend(txcs);
        self.unflushed.extend(unflushed);
        self.stable.extend(stable);
        self.batch.append(&batch);
        self.record = record.or(self.record);
        self.vouches = self.vouches.max(vouches);
        self.joined += 1;
    }

    /// Makes one batch of all, in which each key comes once.
    pub(crate) fn fold(&mut self, shared: &Shared) -> Result<()> {
        let mut batches: Vec<_> =
            self.txcs.iter_mut().map(|txc| std::mem::take(&mut txc.work.batch)).collect();
        if !self.stable.is_empty() {
            let removals = batches.push_mut(Batch::new());
            for txc in &self.stable {
                deferred::remove_row(removals, txc.sequencer.id, txc.seq);
            }
        }
        self.batch = shared.kv.router().fold(&batches)?;
        Ok(())
    }

    /// Takes the direct writes that were left for the group, sorted so that neighbours join.
    pub(crate) fn take_gathered(&mut self) -> Vec<Write> {
        let mut writes = Vec::with_capacity(self.txcs.len());
        self.txcs.iter_mut().for_each(|txc| writes.append(&mut txc.work.direct));
        writes.sort_unstable_by_key(|write| write.offset);
        writes
    }

    /// Whether the group stands on device writes that may not have been flushed.
    pub(crate) fn needs_flush(&self) -> bool {
        !self.unflushed.is_empty() || self.txcs.iter().any(|txc| txc.cost.direct > 0)
    }

    /// Sends the transactions to the kv_finalize threads of their sequencers.
    pub(crate) fn finalize(self) {
        let mut txcs = self.stable;
        txcs.extend(self.txcs);
        txcs.sort_by_key(|txc| txc.sequencer.id);
        while let Some(sequencer) = txcs.last().map(|txc| Arc::clone(&txc.sequencer)) {
            let first = txcs.partition_point(|txc| txc.sequencer.id < sequencer.id);
            sequencer.finalizer.send(Event::Committed(txcs.split_off(first)));
        }
    }
}
