//! io_uring.
//!
//! The kernel cancels a thread's requests when the thread ends, so whichever thread submits to a
//! ring also stays to reap.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use io_uring::{IoUring, opcode, types};
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;

use super::transfer::{Direction, Event, Queue, Transfer};

/// How long to leave the kernel to find memory for more requests.
const PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Uring {
    ring: IoUring,
    file: Arc<File>,
    depth: usize,
}

impl Uring {
    pub(super) fn new(file: Arc<File>, depth: usize, bell: Option<&EventFd>) -> io::Result<Self> {
        let ring = IoUring::new(u32::try_from(depth).map_err(|_| Errno::EINVAL)?)?;
        if let Some(bell) = bell {
            ring.submitter().register_eventfd(bell.as_raw_fd())?;
        }
        Ok(Self { ring, file, depth })
    }
}

impl Queue for Uring {
    fn depth(&self) -> usize {
        self.depth
    }

    /// Only fills the ring: `reap` starts the transfers and waits for them in one system call.
    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize> {
        let fd = types::Fd(self.file.as_raw_fd());
        let mut submission = self.ring.submission();
        for &(id, Transfer { direction, offset, segments, .. }) in transfers {
            let (iovecs, count) = (segments.as_ptr(), segments.len() as u32);
            let entry = match direction {
                Direction::Read => opcode::Readv::new(fd, iovecs, count).offset(*offset).build(),
                Direction::Write => opcode::Writev::new(fd, iovecs, count).offset(*offset).build(),
            };
            // SAFETY: our caller keeps the iovecs and their memory valid until they are reaped.
            unsafe { submission.push(&entry.user_data(id as u64)) }
                .expect("the ring has room for its depth");
        }
        Ok(transfers.len())
    }

    fn reap(&mut self, wanted: usize, events: &mut Vec<Event>) -> nix::Result<()> {
        let mut must_enter = wanted > 0;
        while must_enter || !self.ring.submission().is_empty() {
            must_enter = false;
            if let Err(error) = self.ring.submit_and_wait(wanted) {
                match Errno::try_from(error).unwrap_or(Errno::EIO) {
                    Errno::EINTR => {}
                    Errno::EAGAIN => thread::sleep(PAUSE),
                    errno => return Err(errno),
                }
            }
        }
        let ended = self.ring.completion();
        events.extend(ended.map(|it| Event::from_kernel(it.user_data(), it.result().into())));
        Ok(())
    }
}
