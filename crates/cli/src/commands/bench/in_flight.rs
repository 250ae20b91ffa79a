//! One thread's operations in flight.
//!
//! They are futures, polled only after one has called the waker. So an operation costs no callback
//! and no hand-off to another thread, and a whole group of commits is collected in one go.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use anyhow::Result;
use bluestore::{Bytes, Commit, Read};

use super::content::Place;

pub(super) enum Ended {
    Write { started: Instant },
    Read { started: Instant, place: Place, data: Bytes },
}

pub(super) struct InFlight {
    /// For each collection. Its commits end in order, so only the first is ever polled.
    writes: Vec<VecDeque<(Instant, Commit)>>,
    /// The newest first.
    reads: VecDeque<(Instant, Place, Read)>,
    len: u64,
    alarm: Arc<Alarm>,
    waker: Waker,
}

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

impl InFlight {
    /// An empty set, for the calling thread.
    pub(super) fn new(collections: u64) -> Self {
        let alarm = Arc::new(Alarm { rung: AtomicBool::new(false), thread: thread::current() });
        let writes = (0..collections).map(|_| VecDeque::new()).collect();
        Self { writes, reads: VecDeque::new(), len: 0, waker: alarm.clone().into(), alarm }
    }

    pub(super) fn push_write(&mut self, collection: usize, started: Instant, commit: Commit) {
        if self.writes[collection].is_empty() {
            self.alarm.rung.store(true, Ordering::Release);
        }
        self.writes[collection].push_back((started, commit));
        self.len += 1;
    }

    /// Gives the read straight back if it has ended already.
    pub(super) fn push_read(
        &mut self,
        started: Instant,
        place: Place,
        mut read: Read,
    ) -> Result<Option<Ended>> {
        if let Poll::Ready(data) = Pin::new(&mut read).poll(&mut Context::from_waker(&self.waker)) {
            return Ok(Some(Ended::Read { started, place, data: data? }));
        }
        self.reads.push_front((started, place, read));
        self.len += 1;
        Ok(None)
    }

    /// Passes on what has ended, and waits for more until at most `most` are left in flight.
    pub(super) fn reap(
        &mut self,
        most: u64,
        mut ended: impl FnMut(Ended) -> Result<()>,
    ) -> Result<()> {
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

    fn poll(&mut self, ended: &mut impl FnMut(Ended) -> Result<()>) -> Result<()> {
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
                let (started, place, _) = self.reads.remove(index).expect("it was just polled");
                self.len -= 1;
                // It is replaced before the next is taken, or the device would idle meanwhile.
                self.alarm.rung.store(true, Ordering::Release);
                return ended(Ended::Read { started, place, data: data? });
            }
        }
        Ok(())
    }
}
