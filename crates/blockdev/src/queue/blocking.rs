//! Plain `preadv` and `pwritev`, as a queue of depth one.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::errno::Errno;
use nix::libc;

use super::transfer::{Direction, Event, Queue, Transfer};

pub(super) struct Blocking {
    file: Arc<File>,
    ended: Option<Event>,
}

impl Blocking {
    pub(super) fn new(file: Arc<File>) -> Self {
        Self { file, ended: None }
    }
}

impl Queue for Blocking {
    fn depth(&self) -> usize {
        1
    }

    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize> {
        let (id, Transfer { direction, offset, segments, .. }) = transfers[0];
        let call = match direction {
            Direction::Read => libc::preadv,
            Direction::Write => libc::pwritev,
        };
        let offset = libc::off_t::try_from(*offset).map_err(|_| Errno::EOVERFLOW)?;
        let count = segments.len() as libc::c_int;
        // SAFETY: our caller keeps the iovecs and their memory valid.
        let moved = unsafe { call(self.file.as_raw_fd(), segments.as_ptr(), count, offset) };
        self.ended = Some(Event { id, outcome: Errno::result(moved).map(|moved| moved as usize) });
        Ok(1)
    }

    fn reap(&mut self, _wanted: usize, events: &mut Vec<Event>) -> nix::Result<()> {
        events.extend(self.ended.take());
        Ok(())
    }
}
