//! One thread's operations in flight, and its count of those that have ended.
//!
//! They are futures, polled only after one has called the waker. So an operation costs no callback
//! and no hand-off to another thread, and a whole group of commits is collected in one go.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use anyhow::Result;
use bluestore::{Bytes, Commit, Read};
use hdrhistogram::Histogram;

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

/// What a thread counts.
pub(super) struct Tally {
    start: Instant,
    /// From the start to the end of the last operation.
    pub(super) elapsed: Duration,
    /// Latencies, in nanoseconds.
    pub(super) reads: Histogram<u64>,
    pub(super) writes: Histogram<u64>,
    /// How many operations ended in each second.
    pub(super) seconds: Vec<u64>,
    pub(super) checked_writes: u64,
}

impl Tally {
    pub(super) fn new(start: Instant) -> Self {
        let hour = Duration::from_secs(3600).as_nanos() as u64;
        let reads = Histogram::new_with_max(hour, 3).expect("the bounds are valid");
        let (elapsed, writes) = (Duration::ZERO, reads.clone());
        Self { start, elapsed, reads, writes, seconds: Vec::new(), checked_writes: 0 }
    }

    pub(super) fn record(&mut self, ended: &Ended) {
        let now = Instant::now();
        let (started, latencies) = match ended {
            Ended::Write { started } => (started, &mut self.writes),
            Ended::Read { started, .. } => (started, &mut self.reads),
        };
        latencies.saturating_record((now - *started).as_nanos() as u64);
        self.elapsed = now - self.start;
        self.count(self.elapsed.as_secs() as usize, 1);
    }

    fn count(&mut self, second: usize, ops: u64) {
        if second >= self.seconds.len() {
            self.seconds.resize(second + 1, 0);
        }
        self.seconds[second] += ops;
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.reads += &other.reads;
        self.writes += &other.writes;
        other.seconds.iter().enumerate().for_each(|(second, &ops)| self.count(second, ops));
    }
}
