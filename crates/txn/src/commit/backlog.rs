//! Acknowledged groups that the key-value store does not have yet.
//!
//! Nobody waits for them, so they gather: folded together they repeat fewer keys, and a lone
//! writer does not wake a thread for each commit.

use std::time::{Duration, Instant};

use bluestore_sync::{Condvar, Mutex};

use super::cursor::BLOCK;
use super::group::Group;
use crate::error::{Error, Result};
use crate::options::Options;
use crate::urgency::{Urgency, Urgent};
use bluestore_sync::now;

/// The groups are due once they reach any of the three limits.
pub(super) struct Backlog {
    max_ring_bytes: u64,
    max_throttle_bytes: u64,
    max_delay: Duration,
    urgency: Urgency,
    /// `None` once the engine has stopped.
    gathered: Mutex<Option<Gathered>>,
    changed: Condvar,
}

#[derive(Default)]
struct Gathered {
    groups: Vec<Group>,
    since: Option<Instant>,
    ring_bytes: u64,
    throttle_bytes: u64,
}

impl Backlog {
    pub(super) fn new(max_ring_bytes: u64, options: &Options, urgency: Urgency) -> Self {
        Self {
            max_ring_bytes,
            max_throttle_bytes: options.throttle_bytes / 4,
            max_delay: options.max_delay,
            urgency,
            gathered: Mutex::new(Some(Gathered::default())),
            changed: Condvar::new(),
        }
    }

    fn is_urgent(&self, gathered: &Gathered) -> bool {
        gathered.ring_bytes >= self.max_ring_bytes
            || gathered.throttle_bytes >= self.max_throttle_bytes
            || self.urgency.is_raised()
    }

    pub(super) fn push(&self, group: Group) {
        let Some(gathered) = &mut *self.gathered.lock() else { return };
        gathered.ring_bytes += (group.batch_bytes() as u64).next_multiple_of(BLOCK);
        gathered.throttle_bytes += group.throttle_bytes();
        gathered.groups.push(group);
        if gathered.since.is_none() || self.is_urgent(gathered) {
            gathered.since.get_or_insert_with(now);
            self.changed.notify_one();
        }
    }

    /// Has [`take`](Self::take) look again at whether the groups are urgent.
    pub(super) fn wake(&self) {
        let _gathered = self.gathered.lock();
        self.changed.notify_one();
    }

    /// Makes every group due at once, until the result is dropped.
    pub(super) fn expedite(&self) -> Urgent<'_> {
        let urgent = self.urgency.raise();
        self.wake();
        urgent
    }

    /// Waits until the groups are due, and takes them.
    pub(super) fn take(&self) -> Result<Vec<Group>> {
        let mut locked = self.gathered.lock();
        loop {
            let gathered = locked.as_mut().ok_or(Error::Closed)?;
            match gathered.since.map(|since| self.max_delay.saturating_sub(now() - since)) {
                None => self.changed.wait(&mut locked),
                Some(left) if left.is_zero() || self.is_urgent(gathered) => {
                    return Ok(std::mem::take(gathered).groups);
                }
                Some(left) => _ = self.changed.wait_for(&mut locked, left),
            }
        }
    }

    /// Drops the groups. They are in the journal, and the next open replays them.
    pub(super) fn stop(&self) {
        let _dropped = self.gathered.lock().take();
        self.changed.notify_one();
    }
}
