//! The states of a transaction. `pipeline.rs` has the moves between them.

use strum::{EnumCount, VariantArray};

/// Where a transaction is on its way. Each state is named for what has happened, and described by
/// what it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumCount, VariantArray)]
#[non_exhaustive]
pub enum State {
    /// Waits for the throttles.
    Prepare,
    /// Waits for its own direct writes. Small ones go down later, with the group.
    AioWait,
    /// Waits for the earlier transactions of its sequencer to get this far.
    IoDone,
    /// Waits for its group to be formed and written.
    KvQueued,
    /// Waits for its group to become durable.
    KvSubmitted,
    /// Acknowledged. In the journal, waits for a later record to confirm its own.
    KvDone,
    /// Waits for its deferred writes to be written in place.
    DeferredQueued,
    /// Waits for those writes to be flushed, and then for their `L` row to be durably gone.
    DeferredCleanup,
    /// Waits for earlier transactions, readers and discards, so that its space can be reused.
    Finishing,
    /// Nothing is left of it.
    Done,
}

impl State {
    /// What the time in this state is spent on.
    pub(crate) fn help(self) -> &'static str {
        match self {
            Self::Prepare => "Waiting for the throttles.",
            Self::AioWait => "Waiting for the transaction's own direct writes.",
            Self::IoDone => "Waiting for the writes of earlier transactions.",
            Self::KvQueued => "Waiting for the group to be formed and written.",
            Self::KvSubmitted => "Waiting for the group to become durable.",
            Self::KvDone => "Acknowledged, and waiting for a later journal record.",
            Self::DeferredQueued => "Waiting for deferred writes to be written in place.",
            Self::DeferredCleanup => "Waiting for deferred writes to be flushed and forgotten.",
            Self::Finishing => "Waiting until freed space is safe to reuse.",
            Self::Done => "Done.",
        }
    }

    /// The name of the state's latency histogram, as BlueStore spells it.
    pub(crate) fn latency_name(self) -> &'static str {
        match self {
            Self::Prepare => "state_prepare_lat",
            Self::AioWait => "state_aio_wait_lat",
            Self::IoDone => "state_io_done_lat",
            Self::KvQueued => "state_kv_queued_lat",
            Self::KvSubmitted => "state_kv_submitted_lat",
            Self::KvDone => "state_kv_done_lat",
            Self::DeferredQueued => "state_deferred_queued_lat",
            Self::DeferredCleanup => "state_deferred_cleanup_lat",
            Self::Finishing => "state_finishing_lat",
            Self::Done => "state_done_lat",
        }
    }
}
