//! BlueStore's way to commit: flush the device, then sync the key-value store's own log.

use std::sync::Arc;

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::KvStore;
use bluestore_sync::RwLock;

use super::group::Group;
use super::log::{CommitLog, LogParts};
use crate::context::TransContext;
use crate::error::{Error, Result};
use crate::metrics::{Counter, Meter};

pub(crate) struct KvLog {
    device: Arc<dyn BlockDevice>,
    kv: Arc<dyn KvStore>,
    sync_submit: bool,
    /// Read through each batch that goes ahead, so that none is written after a stop.
    stopped: RwLock<bool>,
    meter: Arc<Meter>,
}

impl KvLog {
    pub(crate) fn new(LogParts { device, kv, options, meter, .. }: LogParts) -> Self {
        Self { device, kv, sync_submit: options.sync_submit, stopped: RwLock::new(false), meter }
    }
}

impl CommitLog for KvLog {
    fn write(&self, group: &mut Group) -> Result<()> {
        let gathered = group.take_writes();
        if !gathered.is_empty() {
            self.device.run(gathered)?;
        }
        if group.needs_flush() {
            self.device.flush_for(group.flush_purpose())?;
        }
        Ok(())
    }

    fn sync(&self, group: &mut Group) -> Result<()> {
        let batch = group.take_rows(self.kv.router())?;
        if !batch.is_empty() {
            self.kv.submit_sync(&batch)?;
        } else if !group.txcs().is_empty() {
            // Their batches may have gone ahead, unsynced.
            self.kv.sync()?;
        }
        Ok(())
    }

    fn before_queueing(&self, txc: &mut TransContext) -> Result<()> {
        if self.sync_submit && txc.may_go_ahead() {
            let stopped = self.stopped.read();
            if *stopped {
                return Err(Error::Closed);
            }
            txc.go_ahead(&*self.kv)?;
            self.meter.add(Counter::SyncSubmits, 1);
        }
        Ok(())
    }

    fn stop(&self) {
        *self.stopped.write() = true;
    }
}
