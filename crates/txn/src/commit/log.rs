//! The seam between the engine and a way to make groups durable.

use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::BlockDevice;
use bluestore_kvstore::KvStore;

use super::group::Group;
use super::recovered::Recovery;
use crate::context::TransContext;
use crate::error::Result;
use crate::metrics::Meter;
use crate::options::Options;
use crate::urgency::Urgency;
use crate::write::{Write, WriteCheck};

/// No more than this is written at a time, so that a sync can begin meanwhile.
pub(super) const MAX_GROUP_BYTES: u64 = 8 << 20;

/// A way to make groups of transactions durable. Only [`write`](Self::write) and
/// [`sync`](Self::sync) must be implemented.
///
/// Each of the two sees the groups in order, one at a time. A group may be written while an earlier
/// one is synced, and several that were written may reach `sync` joined into one. An error or a
/// panic poisons the engine.
///
/// A log must keep three rules, which `conformance::run` tests:
///
/// 1. Data is flushed before rows that point to it are *handed to* the key-value store, which may
///    persist them at any moment.
/// 2. After a crash, opening the log gives the key-value store the rows that it lacks of each synced
///    group. They come in order and exactly once, since a merge cannot be repeated.
/// 3. It writes only its [space](LogParts::space) and the groups' data, and its own rows have
///    [`LOG_PREFIX`](crate::LOG_PREFIX).
///
/// This one commits in the key-value store's own log, and so has nothing to replay:
///
/// ```
/// use bluestore_txn::{CommitLog, Group, LogFactory, LogParts, Result};
///
/// struct TwoFlushes(LogParts);
///
/// impl CommitLog for TwoFlushes {
///     fn write(&self, group: &mut Group) -> Result<()> {
///         self.0.device.run(group.take_writes())?;
///         Ok(self.0.device.flush_for(group.flush_purpose())?)
///     }
///
///     fn sync(&self, group: &mut Group) -> Result<()> {
///         Ok(self.0.kv.submit_sync(&group.take_rows(self.0.kv.router())?)?)
///     }
/// }
///
/// let factory = LogFactory::new("two flushes", |parts| Ok(TwoFlushes(parts)));
/// bluestore_txn::conformance::run(|space| factory.in_space(space));
/// ```
pub trait CommitLog: Send + Sync {
    /// The first step. It must carry out the group's [writes](Group::take_writes).
    fn write(&self, group: &mut Group) -> Result<()>;

    /// The second step. After it the group is durable, and the device has been flushed if the group
    /// [needs that](Group::needs_flush). The engine then acknowledges its transactions.
    fn sync(&self, group: &mut Group) -> Result<()>;

    /// Takes each group after its acknowledgement, in order.
    ///
    /// The default is for a log that has given the rows to the key-value store by now, and whose
    /// replay does not look at data. Any other keeps the group, and makes these two calls later.
    fn acknowledged(&self, group: Group, engine: &dyn Downstream) {
        engine.applied(&group);
        engine.finalize(group);
    }

    /// The log's background work. The engine runs each on a thread of its own.
    fn workers(self: Arc<Self>) -> Vec<Worker> {
        Vec::new()
    }

    /// What opening the log replayed, and what it left out.
    fn recovery(&self) -> Recovery {
        Recovery::default()
    }

    /// Checksums of a transaction's direct writes, which come back in [`Group::checks`]. This runs
    /// in the submitting thread.
    fn checks(&self, _direct: &[Write]) -> Vec<WriteCheck> {
        Vec::new()
    }

    /// Sees each transaction, in its sequencer's order, just before it is queued for a group.
    fn before_queueing(&self, _txc: &mut TransContext) -> Result<()> {
        Ok(())
    }

    /// A group gets no more rows and data than this, unless it is a single transaction.
    fn max_group_bytes(&self) -> u64 {
        MAX_GROUP_BYTES
    }

    /// Whether an acknowledged group cannot be finalized until another, even an empty one, follows.
    fn wants_seal(&self) -> bool {
        false
    }

    /// Work has become [urgent](LogParts::is_urgent): wakes a worker that waits to gather more.
    fn expedite(&self) {}

    /// The engine has stopped: wakes whoever waits inside, and makes the workers return.
    fn stop(&self) {}

    /// Runs last, if every transaction is done and nothing failed.
    fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// The stages of the engine that follow the log. Both calls take every group, in order.
pub trait Downstream {
    /// The key-value store has been given the group's rows. Until then they count against the throttle.
    fn applied(&self, group: &Group);

    /// Replay no longer looks at the data of this applied group, so it may be overwritten or released.
    fn finalize(&self, group: Group);
}

type Work = Box<dyn FnOnce(&dyn Downstream) -> Result<()> + Send>;

/// Background work of a [`CommitLog`].
#[derive(derive_more::Debug)]
#[debug("Worker({name})")]
pub struct Worker {
    pub(crate) name: &'static str,
    pub(crate) run: Work,
}

impl Worker {
    /// `name` is the thread's. If `run` fails before the log is [stopped](CommitLog::stop), that
    /// poisons the engine.
    pub fn new(
        name: &'static str,
        run: impl FnOnce(&dyn Downstream) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { name, run: Box::new(run) }
    }
}

/// What a [`CommitLog`] is opened on.
#[derive(Clone, derive_more::Debug)]
#[debug("LogParts({space:?})")]
pub struct LogParts {
    /// The device. All that it holds is durable.
    pub device: Arc<dyn BlockDevice>,
    /// The key-value store.
    pub kv: Arc<dyn KvStore>,
    /// The bytes of the device that are the log's alone. They may be none, and may hold anything at
    /// first, such as the records of an earlier run.
    pub space: Range<u64>,
    /// The engine's options.
    pub options: Options,
    pub(crate) urgency: Urgency,
    pub(crate) meter: Arc<Meter>,
}

impl LogParts {
    /// Whether a thread is waiting for background work, which should then not wait to gather more.
    pub fn is_urgent(&self) -> bool {
        self.urgency.is_raised()
    }
}
