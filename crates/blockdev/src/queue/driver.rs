//! Carries any amount of I/O through a queue of limited depth, to the last byte.

use std::collections::VecDeque;
use std::time::Duration;
use std::{io, mem, ptr, thread};

use bytes::Bytes;
use nix::errno::Errno;
use slab::Slab;

use super::transfer::{Direction, Event, Queue, Transfer};
use crate::error::cause;
use crate::{AlignedBuf, Error, Request, Result};

/// How often in a row the kernel may say "try again" to a transfer before it fails. The pause
/// doubles each time, and comes to about three seconds in all.
const MAX_STALLS: u32 = 15;
const FIRST_PAUSE: Duration = Duration::from_micros(100);

/// The kernel prepares all transfers of one call before the device sees the first. With short
/// batches, the device works on one while the next is prepared.
const MAX_BATCH: usize = 8;

/// Whether [`Driver::turn`] blocks until a transfer ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Yes,
    No,
}

/// A job whose transfers have all ended.
pub(crate) struct Finished<T> {
    pub(crate) tag: T,
    pub(crate) wrote: bool,
    pub(crate) outcome: Result<Vec<AlignedBuf>>,
}

/// The requests of one context. It owns the memory that its pieces point into.
struct Job<T> {
    tag: T,
    read: Vec<AlignedBuf>,
    written: Vec<Vec<Bytes>>,
    pieces_left: usize,
    error: Option<Error>,
}

struct Piece {
    job: usize,
    transfer: Transfer,
    stalls: u32,
}

/// Feeds one queue from one thread at a time. `T` tells its jobs apart.
pub(crate) struct Driver<T> {
    queue: Box<dyn Queue>,
    jobs: Slab<Job<T>>,
    /// Each piece is either in `backlog` or in flight.
    pieces: Slab<Piece>,
    backlog: VecDeque<usize>,
    finished: VecDeque<Finished<T>>,
    events: Vec<Event>,
    broken: Option<Error>,
    /// Whether the last job found no other.
    was_alone: bool,
}

impl<T> Driver<T> {
    pub(super) fn new(queue: Box<dyn Queue>) -> Self {
        Self {
            queue,
            jobs: Slab::new(),
            pieces: Slab::new(),
            backlog: VecDeque::new(),
            finished: VecDeque::new(),
            events: Vec::new(),
            broken: None,
            was_alone: true,
        }
    }

    /// Queues a job. One that was refused or is empty is finished at once.
    pub(crate) fn add(&mut self, requests: Result<Vec<Request>>, tag: T) {
        self.was_alone = self.is_idle();
        let (requests, error) = match self.broken.clone().map_or(requests, Err) {
            Ok(requests) => (requests, None),
            Err(error) => (Vec::new(), Some(error)),
        };
        let (mut read, mut written) = (Vec::new(), Vec::new());
        let (job, before) = (self.jobs.vacant_key(), self.pieces.len());
        let mut enqueue = |transfer| {
            self.backlog.push_back(self.pieces.insert(Piece { job, transfer, stalls: 0 }));
        };
        for request in requests {
            match request {
                Request::Read { offset, len, .. } => {
                    let mut buffer = AlignedBuf::for_overwrite(len);
                    let memory = ptr::from_mut(&mut buffer[..]);
                    Transfer::split(Direction::Read, offset, [memory], &mut enqueue);
                    read.push(buffer);
                }
                Request::Write { offset, data, .. } => {
                    let memory = data.iter().map(|bytes| ptr::from_ref(&bytes[..]).cast_mut());
                    Transfer::split(Direction::Write, offset, memory, &mut enqueue);
                    written.push(data);
                }
            }
        }
        let pieces_left = self.pieces.len() - before;
        self.jobs.insert(Job { tag, read, written, pieces_left, error });
        if pieces_left == 0 {
            self.finish_job(job);
        }
    }

    /// Submits what fits, and reaps nothing. Returns whether all is in flight, so that only the
    /// kernel's word calls for a turn.
    pub(crate) fn start(&mut self) -> bool {
        self.submit_backlog();
        self.backlog.is_empty() && self.finished.is_empty()
    }

    /// Submits what fits and reaps what has ended. Returns whether another turn could submit more
    /// at once; if not, the driver is idle or has transfers in flight to wait for.
    pub(crate) fn turn(&mut self, wait: Wait) -> bool {
        self.submit_backlog();
        let wanted = match wait {
            _ if self.in_flight() == 0 => return false,
            Wait::No => 0,
            Wait::Yes if self.backlog.is_empty() => self.in_flight(),
            Wait::Yes => 1,
        };
        let mut events = mem::take(&mut self.events);
        if let Err(errno) = self.queue.reap(wanted, &mut events) {
            self.abandon(Error::Queue(cause(errno)));
            return false;
        }
        let made_room = !events.is_empty();
        events.drain(..).for_each(|event| self.settle(event));
        self.events = events;
        made_room && !self.backlog.is_empty()
    }

    pub(crate) fn next_finished(&mut self) -> Option<Finished<T>> {
        self.finished.pop_front()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether jobs come one at a time. A deep queue is idle too, between its batches.
    pub(crate) fn is_quiet(&self) -> bool {
        self.is_idle() && self.was_alone
    }

    fn in_flight(&self) -> usize {
        self.pieces.len() - self.backlog.len()
    }

    /// Leaves the backlog empty, or else something in flight.
    fn submit_backlog(&mut self) {
        while !self.backlog.is_empty() && self.in_flight() < self.queue.depth() {
            let room = self.queue.depth() - self.in_flight();
            let next = self.backlog.iter().take(room.min(MAX_BATCH));
            let batch: Vec<_> = next.map(|&id| (id, &self.pieces[id].transfer)).collect();
            // SAFETY: a piece and its job's buffers are left alone until the piece's event has
            // come, and are leaked if it never does. The iovecs and buffers are on the heap, so
            // they stay put when the slabs grow.
            match unsafe { self.queue.submit(&batch) } {
                Ok(started) => drop(self.backlog.drain(..started)),
                Err(Errno::EAGAIN) if self.in_flight() > 0 => return,
                Err(errno) => {
                    let id = self.backlog.pop_front().expect("the batch came from the backlog");
                    self.settle(Event { id, outcome: Err(errno) });
                }
            }
        }
    }

    /// Ends a piece, or puts what is left of it back in the backlog.
    fn settle(&mut self, Event { id, outcome }: Event) {
        let Piece { transfer, stalls, .. } = &mut self.pieces[id];
        let error = match outcome {
            Ok(0) => {
                let ended = "the device ends here: it has shrunk since it was opened";
                Some(transfer.error(io::Error::new(io::ErrorKind::UnexpectedEof, ended)))
            }
            Ok(moved) if transfer.advance(moved) => None,
            Ok(_) => {
                *stalls = 0;
                return self.backlog.push_front(id);
            }
            Err(Errno::EINTR) => return self.backlog.push_front(id),
            Err(Errno::EAGAIN) if *stalls < MAX_STALLS => {
                thread::sleep(FIRST_PAUSE * (1 << *stalls));
                *stalls += 1;
                return self.backlog.push_front(id);
            }
            Err(errno) => Some(transfer.error(errno)),
        };
        let key = self.pieces.remove(id).job;
        let job = &mut self.jobs[key];
        job.error = job.error.take().or(error);
        job.pieces_left -= 1;
        if job.pieces_left == 0 {
            self.finish_job(key);
        }
    }

    fn finish_job(&mut self, key: usize) {
        let Job { tag, read, written, error, .. } = self.jobs.remove(key);
        let outcome = error.map_or(Ok(read), Err);
        self.finished.push_back(Finished { tag, wrote: !written.is_empty(), outcome });
    }

    /// Fails every job, present and future. Their memory is leaked, as the kernel may yet use it.
    fn abandon(&mut self, error: Error) {
        self.backlog.clear();
        mem::forget(mem::take(&mut self.pieces));
        for Job { tag, read, written, .. } in self.jobs.drain() {
            mem::forget((read, written));
            self.finished.push_back(Finished { tag, wrote: true, outcome: Err(error.clone()) });
        }
        self.broken = Some(error);
    }
}

impl Driver<()> {
    /// Carries out one job on the calling thread.
    pub(crate) fn run(&mut self, requests: Vec<Request>) -> Finished<()> {
        self.add(Ok(requests), ());
        loop {
            if let Some(finished) = self.next_finished() {
                return finished;
            }
            self.turn(Wait::Yes);
        }
    }
}

impl<T> Drop for Driver<T> {
    fn drop(&mut self) {
        // Only a panic gets here with work in flight.
        if self.in_flight() > 0 {
            self.abandon(Error::Abandoned);
        }
    }
}
