//! The transactions that wait for a commit, and whose turn it is.
//!
//! A commit has two steps, write and sync, and each holds one group at a time. Writing goes on
//! during a sync, and all that it writes joins into one group for the next. So a slow sync makes
//! the next group larger, not the line of groups longer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bluestore_sync::{Condvar, Mutex};

use super::group::Group;
use crate::context::Txc;
use crate::options::Options;
use crate::urgency::Urgency;
use bluestore_sync::now;

/// While a written group waits for its sync, more is written to join it only in pieces this large.
/// Each write costs system calls, and a block of the journal.
const JOIN_BYTES: u64 = 512 << 10;

pub(crate) struct CommitQueue {
    waiting: Mutex<Waiting>,
    work: Condvar,
    idle: Condvar,
    max_group_bytes: u64,
    join_bytes: u64,
    max_delay: Duration,
    urgency: Urgency,
}

/// A step, and the group to take through it.
pub(crate) enum Turn {
    Write(Group),
    Sync(Group),
}

#[derive(Default)]
struct Waiting {
    txcs: VecDeque<Txc>,
    /// What they hold of the throttle.
    bytes: u64,
    /// How many of them are not lazy.
    eager: usize,
    // The chores, which lazy transactions count among. They travel with the next group, and get
    // one of their own only if none comes.
    unflushed: Vec<Txc>,
    flushed: Vec<Txc>,
    wants_seal: bool,
    writing: bool,
    /// All that was written since the last sync began.
    written: Option<Group>,
    syncing: bool,
    /// When the last group ended.
    idle_since: Option<Instant>,
    /// The kv_sync threads that will wake by themselves for the chores.
    timers: usize,
    stopped: bool,
}

impl Waiting {
    fn can_sync(&self) -> bool {
        !self.syncing && self.written.is_some()
    }

    fn is_busy(&self) -> bool {
        self.writing || self.syncing
    }

    fn has_only_chores(&self) -> bool {
        let chores = !self.unflushed.is_empty() || !self.flushed.is_empty() || self.wants_seal;
        let lazy = self.eager == 0 && !self.txcs.is_empty();
        (chores || lazy) && !self.is_busy() && self.written.is_none()
    }
}

impl CommitQueue {
    pub(crate) fn new(max_group_bytes: u64, options: &Options, urgency: Urgency) -> Self {
        Self {
            waiting: Mutex::default(),
            work: Condvar::new(),
            idle: Condvar::new(),
            max_group_bytes,
            join_bytes: JOIN_BYTES.min(max_group_bytes).min(options.throttle_bytes / 8),
            max_delay: options.max_delay,
            urgency,
        }
    }

    /// Queues a transaction. The caller then either wakes the queue or leads a group itself.
    pub(crate) fn push(&self, txc: Txc) {
        let mut waiting = self.waiting.lock();
        waiting.bytes += txc.cost().bytes;
        waiting.eager += usize::from(!txc.work.is_lazy());
        waiting.txcs.push_back(txc);
    }

    /// Queues transactions whose deferred writes have ended.
    pub(crate) fn push_unflushed(&self, txcs: Vec<Txc>) {
        self.waiting.lock().unflushed.extend(txcs);
        self.work.notify_one();
    }

    /// Wakes a kv_sync thread if there is a turn for it.
    pub(crate) fn wake(&self) {
        let waiting = self.waiting.lock();
        if waiting.can_sync() || self.can_write(&waiting) || self.must_time_chores(&waiting) {
            drop(waiting);
            self.work.notify_one();
        }
    }

    /// Has the kv_sync threads look again at whether the chores are urgent.
    pub(crate) fn wake_all(&self) {
        let _waiting = self.waiting.lock();
        self.work.notify_all();
    }

    /// Waits for a turn. `None` once the queue is stopped.
    pub(crate) fn take(&self) -> Option<Turn> {
        let mut waiting = self.waiting.lock();
        while !waiting.stopped {
            if let Some(group) = self.start_sync(&mut waiting) {
                return Some(Turn::Sync(group));
            }
            if self.can_write(&waiting) {
                return Some(Turn::Write(self.start_write(&mut waiting)));
            }
            if !waiting.has_only_chores() {
                self.work.wait(&mut waiting);
                continue;
            }
            let idle = waiting.idle_since.map_or(Duration::MAX, |since| now() - since);
            if self.urgency.is_raised() || idle >= self.max_delay {
                return Some(Turn::Write(self.start_write(&mut waiting)));
            }
            waiting.timers += 1;
            self.work.wait_for(&mut waiting, self.max_delay - idle);
            waiting.timers -= 1;
        }
        None
    }

    /// The write step, if it is to be had now. The caller must [`wake`](Self::wake) the queue
    /// after its turn, since it will not come back for the next.
    pub(crate) fn try_take(&self) -> Option<Turn> {
        let mut waiting = self.waiting.lock();
        self.can_write(&waiting).then(|| Turn::Write(self.start_write(&mut waiting)))
    }

    fn can_write(&self, waiting: &Waiting) -> bool {
        let is_awaited = waiting.eager > 0 && waiting.written.is_none();
        let worthwhile = is_awaited || waiting.bytes >= self.join_bytes;
        !waiting.stopped && !waiting.writing && !waiting.txcs.is_empty() && worthwhile
    }

    /// A running timer does as well as a wake-up, which a lone writer would pay for each time.
    fn must_time_chores(&self, waiting: &Waiting) -> bool {
        waiting.has_only_chores() && (waiting.timers == 0 || self.urgency.is_raised())
    }

    fn start_write(&self, waiting: &mut Waiting) -> Group {
        let mut bytes = 0;
        let fitting = waiting.txcs.iter().take_while(|txc| {
            let first = bytes == 0;
            bytes += 1 + txc.work.group_bytes();
            first || bytes <= self.max_group_bytes
        });
        let count = fitting.count();
        let txcs: Vec<_> = waiting.txcs.drain(..count).collect();
        waiting.bytes -= txcs.iter().map(|txc| txc.cost().bytes).sum::<u64>();
        waiting.eager -= txcs.iter().filter(|txc| !txc.work.is_lazy()).count();
        waiting.writing = true;
        Group::new(
            txcs,
            std::mem::take(&mut waiting.unflushed),
            std::mem::take(&mut waiting.flushed),
        )
    }

    /// Leaves the write step, with `None` if it failed. If the sync step is free, the caller has
    /// it, for the group that this returns.
    pub(crate) fn end_write(&self, group: Option<Group>) -> Option<Group> {
        let mut waiting = self.waiting.lock();
        match (&mut waiting.written, group) {
            (Some(earlier), Some(group)) => earlier.join(group),
            (written, group @ Some(_)) => *written = group,
            (_, None) => {}
        }
        waiting.writing = false;
        let to_sync = self.start_sync(&mut waiting);
        if !waiting.is_busy() {
            self.idle.notify_all();
        }
        to_sync
    }

    fn start_sync(&self, waiting: &mut Waiting) -> Option<Group> {
        if waiting.syncing || waiting.stopped {
            return None;
        }
        let group = waiting.written.take()?;
        waiting.syncing = true;
        if self.can_write(waiting) {
            self.work.notify_one();
        }
        Some(group)
    }

    /// Ends a group, and leaves the chores that follow from it.
    pub(crate) fn end_sync(&self, flushed: Vec<Txc>, wants_seal: bool) {
        let mut waiting = self.waiting.lock();
        waiting.flushed.extend(flushed);
        waiting.wants_seal = wants_seal;
        waiting.syncing = false;
        waiting.idle_since = Some(now());
        if self.must_time_chores(&waiting) {
            self.work.notify_one();
        }
        if !waiting.is_busy() {
            self.idle.notify_all();
        }
    }

    pub(crate) fn stop(&self) {
        self.waiting.lock().stopped = true;
        self.work.notify_all();
    }

    /// Waits until no thread is in either step.
    pub(crate) fn wait_until_idle(&self) {
        self.idle.wait_while(&mut self.waiting.lock(), |waiting| waiting.is_busy());
    }
}
