//! BlueStore's way to commit: flush the device, then sync the key-value store's own log.

use std::sync::Arc;

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::KvStore;
use bluestore_sync::RwLock;

use super::group::Group;
use super::log::CommitLog;
use crate::context::TransContext;
use crate::error::{Error, Result};
use crate::metrics::{Counter, Meter};
use crate::options::Options;
use crate::write::io_context;

pub(crate) struct KvLog {
    device: Arc<dyn BlockDevice>,
    kv: Arc<dyn KvStore>,
    sync_submit: bool,
    /// Read through each batch that goes ahead, so that none is written after a stop.
    stopped: RwLock<bool>,
    meter: Arc<Meter>,
}

impl KvLog {
    pub(crate) fn new(
        device: Arc<dyn BlockDevice>,
        kv: Arc<dyn KvStore>,
        options: &Options,
        meter: Arc<Meter>,
    ) -> Self {
        Self { device, kv, sync_submit: options.sync_submit, stopped: RwLock::new(false), meter }
    }
}

impl CommitLog for KvLog {
    fn write(&self, group: &mut Group) -> Result<()> {
        let gathered = io_context(group.take_gathered());
        if !gathered.is_empty() {
            self.device.run(gathered)?;
        }
        if group.needs_flush() {
            self.device.flush()?;
        }
        Ok(())
    }

    fn sync(&self, group: &mut Group) -> Result<()> {
        let batch = self.kv.router().fold(&Vec::from_iter(group.take_batches()))?;
        if !batch.is_empty() {
            self.kv.submit_sync(&batch)?;
        } else if !group.txcs().is_empty() {
            // Their batches may have gone ahead, unsynced.
            self.kv.sync()?;
        }
        Ok(())
    }

    /// `sync_submit`: a batch may go ahead of its group if it points to no unflushed data and
    /// overtakes none of its sequencer.
    fn before_queueing(&self, txc: &mut TransContext) -> Result<()> {
        let is_next = || txc.sequencer().progress.applied().next() == txc.seq();
        if self.sync_submit && txc.cost().direct == 0 && is_next() {
            let stopped = self.stopped.read();
            if *stopped {
                return Err(Error::Closed);
            }
            self.kv.submit(&txc.work.take_batch())?;
            // The throttle stays taken until the sync, or nothing would bound the queue.
            txc.sequencer().progress.mark_applied(txc.seq());
            self.meter.add(Counter::SyncSubmits, 1);
        }
        Ok(())
    }

    fn stop(&self) {
        *self.stopped.write() = true;
    }
}
