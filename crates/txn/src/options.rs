use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crate::metrics::Tracer;

/// How an [`Engine`](crate::Engine) works. Start from `default()` and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Hand a batch to the key-value store, unsynced, as soon as its transaction's turn comes. It
    /// applies to [`KvLog`](crate::CommitMode::KvLog), and to transactions without direct writes.
    pub sync_submit: bool,
    /// Direct writes of up to this many bytes a transaction go down with their group, where
    /// neighbours join into one request. Larger ones start at submission.
    pub gather_bytes: u64,
    /// Submission waits while this many bytes have not reached the key-value store.
    pub throttle_bytes: u64,
    /// Submission of deferred writes waits while this many bytes of them are outstanding.
    pub throttle_deferred_bytes: u64,
    /// A sequencer starts a deferred batch when it has this many transactions for it.
    pub deferred_batch_ops: NonZeroUsize,
    /// How long background work waits to be batched: a deferred batch for more writes, a clean-up or
    /// the journal's seal for a group to travel with, journalled groups for more to be applied with.
    /// The journal's durable mark is about this far behind. It also bounds how long a group waits for
    /// the callers of the group before.
    pub max_delay: Duration,
    /// Discard released extents before they are reused.
    pub discard: bool,
    /// Threads that move committed transactions on. A sequencer always uses the same one.
    pub finalize_threads: NonZeroUsize,
    /// Threads that run commit callbacks. A sequencer always uses the same one.
    pub finisher_threads: NonZeroUsize,
    /// Open even if the journal has lost records that the key-value store needs, which is otherwise
    /// [`JournalDamaged`](crate::Error::JournalDamaged). All from the first such record on are lost.
    /// This also gives up a [custom log that was not closed](crate::Error::LogInUse).
    pub accept_journal_gap: bool,
    /// Is shown each finished transaction.
    pub tracer: Option<Arc<dyn Tracer>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            sync_submit: false,
            gather_bytes: 64 << 10,
            throttle_bytes: 64 << 20,
            throttle_deferred_bytes: 64 << 20,
            deferred_batch_ops: const { NonZeroUsize::new(64).unwrap() },
            max_delay: Duration::from_millis(20),
            discard: false,
            finalize_threads: NonZeroUsize::MIN,
            finisher_threads: NonZeroUsize::MIN,
            accept_journal_gap: false,
            tracer: None,
        }
    }
}

impl fmt::Debug for dyn Tracer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tracer")
    }
}
