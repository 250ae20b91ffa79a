//! Whether the store has a single writer, who waits for each commit.
//!
//! With company, a commit's fixed costs are shared, and the bytes written count most. A writer who
//! is alone pays those costs each time, and gains by spending bytes to lower them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A crowd of writers has short lulls. After this many commits alone, it is not a lull.
const COMMITS_TO_BE_ALONE: u64 = 64;

#[derive(Default)]
pub(crate) struct Company {
    /// The callers inside a commit.
    inside: AtomicU64,
    /// The commits in a row that met no other writer.
    undisturbed: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    /// It waits for its commit, and nobody else writes.
    Alone,
    InCompany,
}

impl Caller {
    fn after(undisturbed: u64) -> Self {
        if undisturbed >= COMMITS_TO_BE_ALONE { Self::Alone } else { Self::InCompany }
    }
}

/// A caller inside a commit.
pub(crate) struct Visit<'a> {
    company: &'a Company,
    caller: Caller,
}

impl Company {
    /// Notes a writer who does not wait.
    pub(crate) fn pass(&self) {
        if self.undisturbed.load(Relaxed) > 0 {
            self.undisturbed.store(0, Relaxed);
        }
    }

    pub(crate) fn visit(&self) -> Visit<'_> {
        if self.inside.fetch_add(1, Relaxed) > 0 {
            self.pass();
        }
        Visit { company: self, caller: Caller::after(self.undisturbed.fetch_add(1, Relaxed)) }
    }

    /// What the latest commits were. A lazy change travels with the next, and counts as part of it.
    pub(crate) fn lately(&self) -> Caller {
        Caller::after(self.undisturbed.load(Relaxed))
    }
}

impl Visit<'_> {
    pub(crate) fn caller(&self) -> Caller {
        self.caller
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.company.inside.fetch_sub(1, Relaxed);
    }
}
