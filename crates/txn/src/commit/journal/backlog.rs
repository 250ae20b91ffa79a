//! Acknowledged groups that the key-value store does not have yet.
//!
//! Nobody waits for them, so they gather: folded together they repeat fewer keys, and a lone
//! writer does not wake a thread for each commit.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::ring::BLOCK;
use crate::Result;
use crate::commit::Group;
use crate::shared::Shared;

pub(crate) struct Backlog {
    /// The groups are due once they hold this much of the ring, or a quarter of the throttle.
    max_ring_bytes: u64,
    gathered: Mutex<Gathered>,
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
    pub(super) fn new(max_ring_bytes: u64) -> Self {
        Self { max_ring_bytes, gathered: Mutex::default(), changed: Condvar::new() }
    }

    fn is_urgent(&self, gathered: &Gathered, shared: &Shared) -> bool {
        gathered.ring_bytes >= self.max_ring_bytes
            || gathered.throttle_bytes >= shared.options.throttle_bytes / 4
            || shared.is_hurrying()
    }

    pub(super) fn push(&self, shared: &Shared, group: Group) {
        let mut gathered = self.gathered.lock();
        gathered.ring_bytes += (group.batch.as_bytes().len() as u64).next_multiple_of(BLOCK);
        gathered.throttle_bytes += group.txcs.iter().map(|txc| txc.cost.bytes).sum::<u64>();
        gathered.groups.push(group);
        if gathered.since.is_none() || self.is_urgent(&gathered, shared) {
            gathered.since.get_or_insert_with(Instant::now);
            self.changed.notify_one();
        }
    }

    /// Has kv_apply look again at whether the engine is in a hurry, or has stopped.
    pub(super) fn wake(&self) {
        let _gathered = self.gathered.lock();
        self.changed.notify_one();
    }

    /// Waits until the groups are due, and takes them.
    pub(crate) fn take(&self, shared: &Shared) -> Result<Vec<Group>> {
        let mut gathered = self.gathered.lock();
        loop {
            shared.check()?;
            match gathered
                .since
                .map(|since| shared.options.max_delay.saturating_sub(since.elapsed()))
            {
                None => self.changed.wait(&mut gathered),
                Some(left) if left.is_zero() || self.is_urgent(&gathered, shared) => {
                    return Ok(std::mem::take(&mut *gathered).groups);
                }
                Some(left) => _ = self.changed.wait_for(&mut gathered, left),
            }
        }
    }
}
