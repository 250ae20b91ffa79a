//! Whether the store has a single writer, who waits for each commit.
//!
//! Several writers share a commit's fixed costs, and the bytes written count most. A single writer
//! pays those costs each time, and gains by spending bytes to lower them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Uncontended commits before single-writer mode.
const COMMITS_TO_BE_SINGLE: u64 = 64;

#[derive(Default)]
pub(crate) struct WriterCount {
    /// The callers inside a commit.
    committing: AtomicU64,
    /// The commits in a row that met no other writer.
    uncontended: AtomicU64,
}

impl WriterCount {
    /// Notes a writer who does not wait.
    pub(crate) fn note_submit(&self) {
        if self.uncontended.load(Relaxed) > 0 {
            self.uncontended.store(0, Relaxed);
        }
    }

    /// Counts the caller while `commit` runs, and tells that whether it is the single writer.
    pub(crate) fn during_commit<T>(&self, commit: impl FnOnce(bool) -> T) -> T {
        if self.committing.fetch_add(1, Relaxed) > 0 {
            self.note_submit();
        }
        let outcome = commit(self.uncontended.fetch_add(1, Relaxed) >= COMMITS_TO_BE_SINGLE);
        self.committing.fetch_sub(1, Relaxed);
        outcome
    }

    /// Whether the latest commits were a single writer's.
    pub(crate) fn was_single(&self) -> bool {
        self.uncontended.load(Relaxed) >= COMMITS_TO_BE_SINGLE
    }
}
