//! The options that can be set by name.

#[derive(Clone, Copy, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum OptionName {
    AcceptMismatch,
    AdoptDevices,
    AllocateAhead,
    Allocator,
    Backend,
    Buffered,
    CacheData,
    CacheSize,
    Compression,
    DbDevice,
    DeferredBatchOps,
    Discard,
    FinalizeThreads,
    FinisherThreads,
    GatherBytes,
    MaxDelayMs,
    PreferDeferredSize,
    QueueDepth,
    ReadOnly,
    RecordAllocations,
    RecordData,
    RecordTransactions,
    RocksdbOptions,
    SlowIoMs,
    StepSize,
    SyncSubmit,
    ThrottleBytes,
    ThrottleDeferredBytes,
}
