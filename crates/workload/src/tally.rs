//! The count of a run's operations.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

/// The operations that have ended, and how long they took.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tally {
    start: Instant,
    /// From the start to the end of the last operation.
    pub elapsed: Duration,
    /// The latency of each read, in nanoseconds.
    pub reads: Histogram<u64>,
    /// The latency of each transaction until it was durable, in nanoseconds.
    pub writes: Histogram<u64>,
    /// The data that reads returned.
    pub bytes_read: u64,
    /// The data that transactions wrote to objects.
    pub bytes_written: u64,
    /// How many operations ended in each second.
    pub seconds: Vec<u64>,
}

impl Tally {
    /// Has counted nothing.
    pub fn new(start: Instant) -> Self {
        let hour = Duration::from_secs(3600).as_nanos() as u64;
        let reads = Histogram::new_with_max(hour, 3).expect("the bounds are valid");
        let (elapsed, writes) = (Duration::ZERO, reads.clone());
        Self { start, elapsed, reads, writes, bytes_read: 0, bytes_written: 0, seconds: Vec::new() }
    }

    /// Counts a read of `len` bytes that has just ended.
    pub fn count_read(&mut self, started: Instant, len: u64) {
        let nanos = self.end(started);
        self.reads.saturating_record(nanos);
        self.bytes_read += len;
    }

    /// Counts a transaction that has just become durable. Its bytes are the caller's to add.
    pub fn count_write(&mut self, started: Instant) {
        let nanos = self.end(started);
        self.writes.saturating_record(nanos);
    }

    fn end(&mut self, started: Instant) -> u64 {
        let now = Instant::now();
        self.elapsed = now - self.start;
        self.count(self.elapsed.as_secs() as usize, 1);
        (now - started).as_nanos() as u64
    }

    fn count(&mut self, second: usize, ops: u64) {
        if second >= self.seconds.len() {
            self.seconds.resize(second + 1, 0);
        }
        self.seconds[second] += ops;
    }

    /// Adds the counts of another thread that had the same start.
    pub fn absorb(&mut self, other: &Self) {
        self.elapsed = self.elapsed.max(other.elapsed);
        self.reads += &other.reads;
        self.writes += &other.writes;
        self.bytes_read += other.bytes_read;
        self.bytes_written += other.bytes_written;
        other.seconds.iter().enumerate().for_each(|(second, &ops)| self.count(second, ops));
    }
}
