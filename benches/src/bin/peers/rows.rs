//! The workloads, and what we mean to reach in each.

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// What the bare device allows for the metadata of each value in a group.
const RECORD: usize = 512;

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
    /// Reads and durable replacements, half and half, of values of up to the row's size.
    Steady,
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

pub(crate) const ROWS: [Row; 16] = [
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
    row("steady", Work::Steady, 256 * KIB, 8),
];

const fn row(name: &'static str, work: Work, size: usize, callers: u64) -> Row {
    Row { name, work, size, callers }
}

impl Row {
    pub(crate) fn is_small(&self) -> bool {
        self.size < 4 * KIB
    }

    pub(crate) fn default_seconds(&self) -> f64 {
        if self.work == Work::Steady { 15.0 } else { 2.0 }
    }

    /// The same work for one caller of the bare device, if that is the best that can be done.
    pub(crate) fn on_the_device(self) -> Option<Self> {
        let is_a_block = self.size == 4 * KIB;
        match (self.work, self.callers) {
            (PUT, 1) if !self.is_small() => Some(self),
            // All callers share one write and one flush.
            (PUT, batch) if is_a_block => {
                Some(row(self.name, Work::Put { batch }, self.size + RECORD, 1))
            }
            (Work::ColdRead, 1) if is_a_block => Some(self),
            _ => None,
        }
    }
}
