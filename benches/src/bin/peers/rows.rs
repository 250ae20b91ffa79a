//! The workloads, and what we mean to reach in each.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    /// Durable puts of new keys, so many to a commit.
    Put { batch: u64 },
    /// Durable overwrites of a part of a value of [`PATCHED`] bytes.
    Patch,
    /// Reads of values that fit the cache eight times over, and have been read before.
    HotRead,
    /// Reads of values that no cache holds.
    ColdRead,
}

pub(crate) const PATCHED: usize = MIB;

#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub(crate) name: &'static str,
    pub(crate) work: Work,
    /// The bytes of one operation.
    pub(crate) size: usize,
    /// Threads, each of which waits for its operation.
    pub(crate) callers: u64,
}

const PUT: Work = Work::Put { batch: 1 };

pub(crate) const ROWS: [Row; 15] = [
    row("put-200", PUT, 200, 1),
    row("put-200-by-16", PUT, 200, 16),
    row("put-200-batch", Work::Put { batch: 500 }, 200, 1),
    row("put-4k", PUT, 4 * KIB, 1),
    row("put-4k-by-16", PUT, 4 * KIB, 16),
    row("put-64k-by-16", PUT, 64 * KIB, 16),
    row("put-1m", PUT, MIB, 1),
    row("put-1m-by-4", PUT, MIB, 4),
    row("patch-4k", Work::Patch, 4 * KIB, 1),
    row("hot-200", Work::HotRead, 200, 1),
    row("hot-4k", Work::HotRead, 4 * KIB, 1),
    row("hot-64k", Work::HotRead, 64 * KIB, 1),
    row("hot-1m", Work::HotRead, MIB, 1),
    row("cold-4k", Work::ColdRead, 4 * KIB, 1),
    row("cold-1m", Work::ColdRead, MIB, 1),
];

const fn row(name: &'static str, work: Work, size: usize, callers: u64) -> Row {
    Row { name, work, size, callers }
}

impl Row {
    pub(crate) fn is_small(&self) -> bool {
        self.size < 4 * KIB
    }

    /// Whether a plain write and flush is the best that can be done. With several callers it is not.
    pub(crate) fn suits_the_device(&self) -> bool {
        self.work == PUT && !self.is_small() && self.callers == 1
    }
}
