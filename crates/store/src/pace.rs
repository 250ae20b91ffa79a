//! Keeping work to a rate.

use std::num::NonZeroU64;
use std::thread;
use std::time::{Duration, Instant};

/// Slows a loop, such as one over [`defrag_step`](crate::Store::defrag_step), to so many bytes a second.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    bytes_per_second: Option<NonZeroU64>,
    next_step: Instant,
}

impl Pace {
    /// Without a rate it never waits.
    pub fn new(bytes_per_second: Option<NonZeroU64>) -> Self {
        Self { bytes_per_second, next_step: Instant::now() }
    }

    /// Waits until the last step is paid for, and charges `bytes` to the next.
    pub fn step(&mut self, bytes: u64) {
        let Some(rate) = self.bytes_per_second else { return };
        thread::sleep(self.next_step.saturating_duration_since(Instant::now()));
        self.next_step = Instant::now() + time_for(bytes, rate.get());
    }
}

pub(crate) fn time_for(bytes: u64, bytes_per_second: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64)
}
