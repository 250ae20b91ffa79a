//! Group commit, and the seam between its two ways to make a group durable.

mod group;
pub(crate) mod journal;
mod kv_log;
mod queue;

use std::sync::Arc;

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::KvStore;

pub(crate) use self::group::Group;
pub(crate) use self::journal::WriteCheck;
pub(crate) use self::queue::{CommitQueue, Turn};
use crate::metrics::Recorder;
use crate::shared::Shared;
use crate::state::TransContext;
use crate::threads::Worker;
use crate::transaction::Write;
use crate::{CommitMode, Result};

/// No more than this is written at a time, so that a sync can begin meanwhile.
const MAX_GROUP_BYTES: u64 = 8 << 20;

/// A way to make groups durable. `write`, `sync` and `hand_over` each see the groups in order, and
/// several that were written may reach `sync` [joined](Group::join).
///
/// The rule for all: data is flushed before a batch that points to it is *handed to* the
/// key-value store, which may persist an unsynced batch at any moment.
pub(crate) trait CommitLog: Send + Sync {
    /// The first stage, which writes the group's gathered data.
    fn write(&self, shared: &Shared, group: &mut Group) -> Result<()>;

    /// The second stage. After it the group is durable, and its `unflushed` writes are flushed.
    fn sync(&self, shared: &Shared, group: &mut Group) -> Result<()>;

    /// Passes an acknowledged group on, in the end to [`Group::finalize`].
    fn hand_over(&self, shared: &Shared, group: Group);

    /// Runs in the submitting thread, for what a group will need to know of these direct writes.
    fn checks(&self, _direct: &[Write]) -> Vec<WriteCheck> {
        Vec::new()
    }

    /// Sees each transaction, in its sequencer's order, just before it is queued.
    fn before_queueing(&self, _shared: &Shared, _txc: &mut TransContext) -> Result<()> {
        Ok(())
    }

    fn max_group_bytes(&self) -> u64 {
        MAX_GROUP_BYTES
    }

    /// Whether an acknowledged group cannot be finalized until another, even an empty one, follows.
    fn wants_seal(&self) -> bool {
        false
    }

    /// Wakes whatever idles inside, because someone has begun to wait for it.
    fn hurry(&self) {}

    /// Wakes whoever waits inside, because the engine has stopped.
    fn interrupt(&self) {}

    /// Runs last, if every transaction is done and nothing failed.
    fn close(&self, _shared: &Shared) -> Result<()> {
        Ok(())
    }
}

/// Recovers the log of `mode`, and returns it with the threads that it needs.
pub(crate) fn open(
    device: &dyn BlockDevice,
    kv: &dyn KvStore,
    mode: &CommitMode,
    recorder: &Recorder,
) -> Result<(Arc<dyn CommitLog>, Vec<Worker>)> {
    match mode {
        CommitMode::KvLog => {
            journal::ensure_closed(kv)?;
            Ok((Arc::new(kv_log::KvLog), Vec::new()))
        }
        CommitMode::Journal(ring) => journal::open(device, kv, ring.clone(), recorder),
    }
}
