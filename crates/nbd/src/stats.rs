//! What a server has answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bluestore::txn::Metrics;

use crate::wire::{Command, Request};

#[derive(Clone, Copy)]
enum Count {
    Reads,
    Writes,
    Flushes,
    Others,
    BytesRead,
    BytesWritten,
    Errors,
}

/// In the order of [`Count`].
const NAMES: [(&str, &str); 7] = [
    ("nbd_reads", "Read requests that were answered."),
    ("nbd_writes", "Write requests that were answered."),
    ("nbd_flushes", "Flush requests that were answered."),
    ("nbd_other_requests", "Trims, writes of zeros, and all other requests that were answered."),
    ("nbd_bytes_read", "Bytes that clients have read."),
    ("nbd_bytes_written", "Bytes that clients have written."),
    ("nbd_errors", "Requests that were answered with an error."),
];

/// A [`Server`](crate::Server)'s counts of requests and errors. Clones see the same counts.
#[derive(Clone, Debug, Default)]
pub struct Stats(Arc<[AtomicU64; NAMES.len()]>);

impl Stats {
    /// Adds the counts, under names that start with `nbd_`.
    pub fn add_to(&self, metrics: &mut Metrics) {
        for ((name, help), count) in NAMES.into_iter().zip(&*self.0) {
            metrics.add_counter(name, help, count.load(Ordering::Relaxed));
        }
    }

    pub(crate) fn count(&self, request: &Request, succeeded: bool) {
        let add =
            |count: Count, amount| _ = self.0[count as usize].fetch_add(amount, Ordering::Relaxed);
        let (kind, bytes) = match request.command {
            Command::Read => (Count::Reads, Some(Count::BytesRead)),
            Command::Write => (Count::Writes, Some(Count::BytesWritten)),
            Command::Flush => (Count::Flushes, None),
            _ => (Count::Others, None),
        };
        add(kind, 1);
        match (succeeded, bytes) {
            (false, _) => add(Count::Errors, 1),
            (true, Some(bytes)) => add(bytes, request.len.into()),
            (true, None) => {}
        }
    }
}
