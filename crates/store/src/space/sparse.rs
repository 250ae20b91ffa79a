//! A sparse file and its filesystem: takes space only if there is some, and gives freed space back.
//!
//! A hole is costly to punch, and to fill again. So it is done for long runs only, and when the
//! store is idle or being unmounted.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bluestore_sync::Mutex;

use super::pool::{Pool, Takes};
use crate::blockdev::{BlockDevice, FileDevice};
use crate::ranges::total_len;
use crate::{ErrorKind, Result};

const IDLE: Duration = Duration::from_secs(2);

const SHORTEST_HOLE: u64 = 64 << 10;

/// Writers wait while a hole is punched, so a long one is punched this much at a time.
const LONGEST_PUNCH: u64 = 16 << 20;

/// So much of a filesystem's last space is left for the writes that a mount and a removal need.
pub(crate) const LAST_RESORT: u64 = 2 << 20;

/// With less room than this, space is allocated before it is written. It covers all writes in flight.
pub(super) const TIGHT: u64 = 256 << 20;

/// With more, the filesystem is asked again after this many bytes.
const CREDIT: i64 = 8 << 20;

/// Whoever asks how much room there is before each write gets an answer of up to this age.
const ROOM_LASTS: Duration = Duration::from_millis(10);

/// Refuses a write that the filesystem has no room for. If the write itself failed, that would
/// poison the store, and use up the space that a removal needs.
pub(super) struct HostSpace {
    file: Arc<FileDevice>,
    credit: AtomicI64,
    /// The last answer of [`room`](Self::room), and until when it holds.
    room: Mutex<(u64, Instant)>,
}

impl HostSpace {
    pub(super) fn new(file: Arc<FileDevice>) -> Self {
        Self { file, credit: AtomicI64::new(0), room: Mutex::new((0, Instant::now())) }
    }

    pub(super) fn room(&self) -> u64 {
        let (now, mut last) = (Instant::now(), self.room.lock());
        if last.1 <= now {
            *last = (room_to_grow(&self.file), now + ROOM_LASTS);
        }
        last.0
    }

    pub(super) fn back(&self, extents: &[Range<u64>]) -> Result<()> {
        let wanted = total_len(extents);
        if self.credit.fetch_sub(wanted as i64, Relaxed) >= wanted as i64 {
            return Ok(());
        }
        let free = room_to_grow(&self.file);
        match free.checked_sub(wanted) {
            None => Err(ErrorKind::NoSpace { wanted, free }.into()),
            Some(..TIGHT) => Ok(self.file.preallocate(extents)?),
            Some(_) => {
                self.credit.store(CREDIT, Relaxed);
                Ok(())
            }
        }
    }
}

pub(crate) struct SparseFile {
    file: Arc<FileDevice>,
    pool: Pool,
    /// The pool as it was last seen to change, and when.
    last_change: Mutex<(Takes, Instant)>,
}

impl SparseFile {
    /// `None` unless the file [is sparse](is_sparse).
    pub(crate) fn new(file: Arc<FileDevice>, made_sparse: bool, pool: Pool) -> Option<Self> {
        is_sparse(&file, made_sparse).then(|| Self {
            file,
            last_change: Mutex::new((pool.takes(), Instant::now())),
            pool,
        })
    }

    /// Punches all free space if the file takes more than it should, as it does after a crash.
    pub(crate) fn punch_leftovers(&self) {
        let expected = self.file.geometry().size - self.pool.free_in_runs_of(SHORTEST_HOLE);
        // The filesystem's own records count too.
        let tolerated = expected + expected / 128 + (1 << 20);
        if self.file.allocated_bytes().is_some_and(|allocated| allocated > tolerated) {
            self.pool.note_freed(&[Range { start: 0, end: self.pool.capacity() }]);
            self.punch_freed();
        }
    }

    /// Punches, if nothing has been allocated for a while. Call it often.
    pub(crate) fn punch_if_idle(&self) {
        let (takes, mut last_change) = (self.pool.takes(), self.last_change.lock());
        if last_change.0 != takes {
            *last_change = (takes, Instant::now());
        } else if last_change.1.elapsed() >= IDLE {
            self.punch_freed();
        }
    }

    /// It stops at the next allocation, and leaves the rest for next time.
    pub(crate) fn punch_freed(&self) {
        let (freed, takes) = self.pool.take_freed(SHORTEST_HOLE);
        for (nth, run) in freed.iter().enumerate() {
            let starts = run.clone().step_by(LONGEST_PUNCH as usize);
            let mut holes = starts.map(|start| start..run.end.min(start + LONGEST_PUNCH));
            if !holes.all(|hole| self.pool.while_unchanged(takes, || punch(&self.file, vec![hole])))
            {
                return self.pool.note_freed(&freed[nth..]);
            }
        }
    }
}

/// Whether the file has holes or was made with some. If not, whoever filled it wants it filled.
pub(crate) fn is_sparse(file: &FileDevice, made_sparse: bool) -> bool {
    has_holes(file) || (made_sparse && file.allocated_bytes().is_some())
}

/// How much of the file's holes may be allocated in advance.
pub(crate) fn room_to_grow(file: &FileDevice) -> u64 {
    let free = file.filesystem_free_bytes().filter(|_| has_holes(file));
    free.map_or(u64::MAX, |free| free.saturating_sub(LAST_RESORT))
}

pub(crate) fn punch(file: &FileDevice, holes: Vec<Range<u64>>) {
    let (done, wait) = crossbeam::channel::bounded::<()>(0);
    file.discard(holes, Box::new(|| drop(done)));
    _ = wait.recv();
}

pub(crate) fn has_holes(file: &FileDevice) -> bool {
    file.allocated_bytes().is_some_and(|allocated| allocated < file.geometry().size)
}
