use std::sync::Arc;

use bluestore_kvstore::Batch;

use super::journal::{Appended, RecordSeq};
use crate::shared::Shared;
use crate::state::Txc;
use crate::threads::kv_finalize::Event;
use crate::transaction::Write;
use crate::{Result, deferred};

/// What one commit makes durable.
#[derive(Default)]
pub(crate) struct Group {
    /// The transactions to commit, each sequencer's in order.
    pub(crate) txcs: Vec<Txc>,
    /// Transactions whose deferred writes ended before this group began: its flush covers them.
    pub(crate) unflushed: Vec<Txc>,
    /// Transactions whose deferred writes an earlier group flushed: this one removes their rows.
    pub(crate) stable: Vec<Txc>,
    /// All the group's key-value changes.
    pub(crate) batch: Batch,
    /// The journal record that holds the group, if one does.
    pub(crate) record: Option<Appended>,
    /// Once the group is durable, replay takes the records up to this one on trust.
    pub(crate) vouches: RecordSeq,
}

impl Group {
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
