//! The device's two threads.
//!
//! One is behind `submit`: it feeds the kernel's queue, reaps it and runs completions. Submitting from
//! there means that no caller blocks on a write, and that contexts which arrive together share a system
//! call. Only a short read on a quiet device is submitted by its caller, since waking the thread takes about
//! as long as the read. The other is behind `discard`, which can take a device many milliseconds.

use std::ops::Range;
use std::sync::Arc;
use std::{io, mem};

use crossbeam::channel::{self, Receiver, Sender};
use nix::errno::Errno;
use nix::sys::eventfd::EventFd;
use parking_lot::Mutex;

use super::open_file::OpenFile;
use crate::queue::{Driver, Wait};
use crate::worker::{Worker, call_back};
use crate::{Completion, Request, Result};

/// Past this, waking the thread is a small part of a read.
const SHORT_READ: usize = 128 << 10;

#[derive(Default)]
struct Inbox {
    jobs: Vec<(Result<Vec<Request>>, Completion)>,
    closed: bool,
}

/// Dropping this waits for every job that was submitted.
pub(super) struct AioThread {
    inbox: Arc<Mutex<Inbox>>,
    /// `None` unless callers may submit to it.
    driver: Option<Arc<Mutex<Driver<Completion>>>>,
    /// All that the thread sleeps on. Both the kernel and submitters ring it.
    bell: Arc<EventFd>,
    _worker: Worker,
}

impl AioThread {
    /// `driver`'s queue must ring `bell`. If it `is_open_to_callers`, they may submit to it.
    pub(super) fn spawn(
        file: Arc<OpenFile>,
        driver: Driver<Completion>,
        is_open_to_callers: bool,
        bell: Arc<EventFd>,
    ) -> io::Result<Self> {
        let (inbox, driver) = (Arc::<Mutex<Inbox>>::default(), Arc::new(Mutex::new(driver)));
        let worker = Worker::spawn("blockdev-aio", {
            let (driver, inbox, bell) = (driver.clone(), inbox.clone(), bell.clone());
            move || serve_io(&file, &driver, &inbox, &bell)
        })?;
        let driver = is_open_to_callers.then_some(driver);
        Ok(Self { inbox, driver, bell, _worker: worker })
    }

    pub(super) fn submit(&self, requests: Result<Vec<Request>>, done: Completion) {
        if let Ok([Request::Read { len: ..=SHORT_READ, .. }]) = requests.as_deref()
            && let Some(mut driver) = self.driver.as_ref().and_then(|it| it.try_lock())
            && driver.is_quiet()
        {
            driver.add(requests, done);
            if !driver.start() {
                self.ring();
            }
            return;
        }
        let mut inbox = self.inbox.lock();
        inbox.jobs.push((requests, done));
        let is_first = inbox.jobs.len() == 1;
        drop(inbox);
        if is_first {
            self.ring();
        }
    }

    fn ring(&self) {
        self.bell.write(1).expect("an eventfd that is being read cannot overflow");
    }
}

impl Drop for AioThread {
    fn drop(&mut self) {
        self.inbox.lock().closed = true;
        self.ring();
    }
}

fn serve_io(
    file: &OpenFile,
    driver: &Mutex<Driver<Completion>>,
    inbox: &Mutex<Inbox>,
    bell: &EventFd,
) {
    let (mut arrived, mut ended) = (Vec::new(), Vec::new());
    loop {
        let closed = {
            let mut inbox = inbox.lock();
            mem::swap(&mut arrived, &mut inbox.jobs);
            inbox.closed
        };
        let mut driver = driver.lock();
        for (requests, done) in arrived.drain(..) {
            driver.add(requests, done);
        }
        let can_submit_more = driver.turn(Wait::No);
        ended.extend(std::iter::from_fn(|| driver.next_finished()));
        let is_idle = driver.is_idle();
        drop(driver);
        for finished in ended.drain(..) {
            let (done, outcome) = file.conclude(finished);
            call_back(|| done(outcome));
        }
        if closed && is_idle {
            return;
        }
        if !can_submit_more {
            let woken = bell.read();
            assert!(matches!(woken, Ok(_) | Err(Errno::EINTR)), "eventfd failed: {woken:?}");
        }
    }
}

type Job = (Vec<Range<u64>>, Box<dyn FnOnce() + Send>);

/// Dropping this waits for every discard that was queued.
pub(super) struct DiscardThread {
    /// Dropped before the worker, which ends when the channel closes.
    jobs: Sender<Job>,
    _worker: Worker,
}

impl DiscardThread {
    pub(super) fn spawn(file: Arc<OpenFile>) -> io::Result<Self> {
        let (jobs, receiver) = channel::unbounded();
        let worker = Worker::spawn("blockdev-trim", move || serve_discards(&file, receiver))?;
        Ok(Self { jobs, _worker: worker })
    }

    pub(super) fn queue(&self, job: Job) {
        self.jobs.send(job).expect("the discard thread lasts as long as its channel");
    }
}

fn serve_discards(file: &OpenFile, jobs: Receiver<Job>) {
    let mut supported = true;
    for (extents, done) in jobs {
        for extent in extents {
            match supported.then(|| file.discard(&extent)) {
                None => break,
                Some(Ok(())) => {}
                Some(Err(Errno::EOPNOTSUPP)) => supported = false,
                Some(Err(errno)) => tracing::warn!(%errno, ?extent, "a discard failed"),
            }
        }
        call_back(done);
    }
}
