//! The account of a replay.

/// What was done about the work that a crash interrupted. After a clean close, all is 0.
///
/// A journal record holds one group of transactions, or none if it only confirms the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// Journal records that the key-value store lacked, and was given.
    pub replayed_records: u64,
    /// Records at the journal's end that, or whose data, had not landed whole. Unless the device
    /// has damaged them since, none was acknowledged. One whose header did not land leaves no trace.
    pub dropped_records: u64,
    /// Records that were durable and were not replayed, since one cannot be read. Opening fails
    /// instead, without [`accept_journal_gap`](crate::Options::accept_journal_gap). All of a custom log
    /// that was given up counts as one.
    pub lost_records: u64,
    /// Transactions whose deferred writes were done again.
    pub redone_transactions: u64,
}
