//! One thread's operations in flight.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use bluestore::{Bytes, Commit, Error, Read};

/// An operation that has ended.
#[derive(Debug)]
pub enum Ended<T> {
    /// A transaction is durable.
    Write {
        /// When it began.
        started: Instant,
    },
    /// A read has its data.
    Read {
        /// When it began.
        started: Instant,
        /// What its caller knows it by.
        label: T,
        /// What it read.
        data: Bytes,
    },
}

/// Keeps a queue of operations full from one thread. Each read has a label of type `T`.
///
/// The operations are futures, polled only after one has called the waker. So an operation costs no
/// callback and no hand-off to another thread, and a whole group of commits is collected in one go.
#[derive(Debug)]
pub struct InFlight<T> {
    /// For each collection. Its commits end in order, so only the first is ever polled.
    writes: Vec<VecDeque<(Instant, Commit)>>,
    /// The newest first.
    reads: VecDeque<(Instant, T, Read)>,
    len: u64,
    alarm: Arc<Alarm>,
    waker: Waker,
}

#[derive(Debug)]
struct Alarm {
    rung: AtomicBool,
    thread: Thread,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if !self.rung.swap(true, Ordering::AcqRel) {
            self.thread.unpark();
        }
    }
}

impl<T> InFlight<T> {
    /// An empty set, which only the calling thread may use.
    pub fn for_this_thread() -> Self {
        let alarm = Arc::new(Alarm { rung: AtomicBool::new(false), thread: thread::current() });
        let (writes, reads) = (Vec::new(), VecDeque::new());
        Self { writes, reads, len: 0, waker: alarm.clone().into(), alarm }
    }

    /// Adds a transaction. Number the collections from 0.
    pub fn push_write(&mut self, collection: usize, started: Instant, commit: Commit) {
        if collection >= self.writes.len() {
            self.writes.resize_with(collection + 1, VecDeque::new);
        }
        if self.writes[collection].is_empty() {
            self.alarm.rung.store(true, Ordering::Release);
        }
        self.writes[collection].push_back((started, commit));
        self.len += 1;
    }

    /// Adds a read, or gives it straight back if it has ended already.
    pub fn push_read(
        &mut self,
        started: Instant,
        label: T,
        mut read: Read,
    ) -> Result<Option<Ended<T>>, Error> {
        if let Poll::Ready(data) = Pin::new(&mut read).poll(&mut Context::from_waker(&self.waker)) {
            return Ok(Some(Ended::Read { started, label, data: data? }));
        }
        self.reads.push_front((started, label, read));
        self.len += 1;
        Ok(None)
    }

    /// Passes on what has ended, and waits for more until at most `most` are left in flight.
    pub fn reap<E: From<Error>>(
        &mut self,
        most: u64,
        mut ended: impl FnMut(Ended<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        loop {
            if self.alarm.rung.swap(false, Ordering::AcqRel) {
                self.poll(&mut ended)?;
            } else if self.len > most {
                thread::park();
            }
            if self.len <= most {
                return Ok(());
            }
        }
    }

    fn poll<E: From<Error>>(
        &mut self,
        ended: &mut impl FnMut(Ended<T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut context = Context::from_waker(&self.waker);
        for queue in &mut self.writes {
            while let Some((started, commit)) = queue.front_mut()
                && let Poll::Ready(outcome) = Pin::new(commit).poll(&mut context)
            {
                outcome?;
                ended(Ended::Write { started: *started })?;
                queue.pop_front();
                self.len -= 1;
            }
        }
        for index in (0..self.reads.len()).rev() {
            if let Poll::Ready(data) = Pin::new(&mut self.reads[index].2).poll(&mut context) {
                let (started, label, _) = self.reads.remove(index).expect("it was just polled");
                self.len -= 1;
                // It is replaced before the next is taken, or the device would idle meanwhile.
                self.alarm.rung.store(true, Ordering::Release);
                return ended(Ended::Read { started, label, data: data? });
            }
        }
        Ok(())
    }
}
