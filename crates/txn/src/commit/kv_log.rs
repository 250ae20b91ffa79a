//! BlueStore's way to commit: flush the device, then sync the key-value store's own log.

use super::{CommitLog, Group};
use crate::Result;
use crate::metrics::Counter;
use crate::shared::Shared;
use crate::state::TransContext;
use crate::transaction::io_context;

pub(super) struct KvLog;

impl CommitLog for KvLog {
    fn write(&self, shared: &Shared, group: &mut Group) -> Result<()> {
        let gathered = io_context(group.take_gathered());
        if !gathered.is_empty() {
            shared.device.run(gathered)?;
        }
        if group.needs_flush() {
            shared.device.flush()?;
        }
        Ok(())
    }

    fn sync(&self, shared: &Shared, group: &mut Group) -> Result<()> {
        let batch = std::mem::take(&mut group.batch);
        if !batch.is_empty() {
            shared.kv.submit_sync(&batch)?;
        } else if !group.txcs.is_empty() {
            // Their batches may have gone ahead, unsynced.
            shared.kv.sync()?;
        }
        group.txcs.iter_mut().for_each(|txc| txc.mark_applied(shared));
        Ok(())
    }

    fn hand_over(&self, _: &Shared, group: Group) {
        group.finalize();
    }

    /// `sync_submit`: a batch may go ahead of its group if it points to no unflushed data and
    /// overtakes none of its sequencer.
    fn before_queueing(&self, shared: &Shared, txc: &mut TransContext) -> Result<()> {
        let progress = &txc.sequencer.progress;
        if shared.options.sync_submit
            && txc.cost.direct == 0
            && progress.applied().next() == txc.seq
        {
            shared.kv.submit(&std::mem::take(&mut txc.work.batch))?;
            // The throttle stays taken until the sync, or nothing would bound the queue.
            progress.mark_applied(txc.seq);
            shared.recorder.add(Counter::SyncSubmits, 1);
        }
        Ok(())
    }
}
