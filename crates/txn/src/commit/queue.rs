//! The transactions that wait for a commit, and whose turn it is.
//!
//! A commit has two steps, write and sync, and each holds one group at a time. Large amounts are
//! written during a sync, and join into one group for the next. So a slow sync makes the next group
//! larger, not the line of groups longer.
//!
//! Callers who wait for each commit would fall into two groups that take turns, one committing while
//! the other gets ready, and pay for two syncs where one would do. So after a sync the queue *expects*
//! a new transaction from each such caller, and the one that completes the count starts the
//! next group. If they do not come, the wait ends when it has cost as much as it could have saved.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bluestore_sync::{Condvar, Mutex, MutexGuard, now};

use super::group::Group;
use crate::context::Txc;
use crate::options::Options;
use crate::transaction::Haste;
use crate::urgency::Urgency;

/// So much is worth a write of its own, whatever else is under way or expected. Each write costs system
/// calls, and a block of the journal.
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

/// What a sync leaves for the next group.
#[derive(Default)]
pub(crate) struct Synced {
    /// Transactions whose deferred writes it has flushed.
    pub(crate) flushed: Vec<Txc>,
    pub(crate) wants_seal: bool,
    /// How many callers were waiting for it.
    pub(crate) callers: usize,
    /// From the forming of its group.
    pub(crate) took: Duration,
}

/// When the next turn is to be taken.
#[derive(PartialEq, Eq)]
enum Due {
    Now,
    At(Instant),
    /// Not before something changes.
    Never,
}

/// The callers of the last group, who are likely to come back.
#[derive(Default)]
struct Expected {
    /// How many eager transactions make the next group whole.
    transactions: usize,
    /// How long after the last group they are waited for.
    within: Duration,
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
    expected: Expected,
    /// When a kv_sync thread will wake by itself.
    alarm: Option<Instant>,
    stopped: bool,
}

impl Waiting {
    fn can_sync(&self) -> bool {
        !self.syncing && self.written.is_some()
    }

    fn is_busy(&self) -> bool {
        self.writing || self.syncing
    }

    fn has_chores(&self) -> bool {
        let lists = [self.unflushed.len(), self.flushed.len(), self.txcs.len()];
        self.wants_seal || lists != [0; 3]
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
        waiting.eager += usize::from(txc.work.haste() != Haste::Lazy);
        waiting.txcs.push_back(txc);
    }

    /// Queues transactions whose deferred writes have ended.
    pub(crate) fn push_unflushed(&self, txcs: Vec<Txc>) {
        let mut waiting = self.waiting.lock();
        waiting.unflushed.extend(txcs);
        self.notify(waiting);
    }

    /// Wakes a kv_sync thread if there is a turn for it.
    pub(crate) fn wake(&self) {
        self.notify(self.waiting.lock());
    }

    /// An alarm that is set does as well as a wake-up, which a lone writer would pay for each time.
    fn notify(&self, waiting: MutexGuard<'_, Waiting>) {
        let is_needed = match self.write_due(&waiting) {
            Due::Now => true,
            Due::At(time) => waiting.alarm.is_none_or(|alarm| time < alarm),
            Due::Never => waiting.can_sync(),
        };
        drop(waiting);
        if is_needed {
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
            match self.write_due(&waiting) {
                Due::Now => return Some(Turn::Write(self.start_write(&mut waiting))),
                Due::At(time) => {
                    waiting.alarm = Some(time);
                    self.work.wait_for(&mut waiting, time.saturating_duration_since(now()));
                    waiting.alarm.take_if(|alarm| *alarm == time);
                }
                Due::Never => self.work.wait(&mut waiting),
            }
        }
        None
    }

    /// The write step, if it is to be had now. The caller must [`wake`](Self::wake) the queue
    /// after its turn, since it will not come back for the next.
    pub(crate) fn try_take(&self) -> Option<Turn> {
        let mut waiting = self.waiting.lock();
        let is_due = waiting.eager > 0 && self.write_due(&waiting) == Due::Now;
        is_due.then(|| Turn::Write(self.start_write(&mut waiting)))
    }

    fn write_due(&self, waiting: &Waiting) -> Due {
        let delay = match waiting.eager {
            _ if waiting.stopped || waiting.writing => return Due::Never,
            _ if !waiting.txcs.is_empty() && waiting.bytes >= self.join_bytes => return Due::Now,
            _ if waiting.syncing || waiting.written.is_some() => return Due::Never,
            0 if !waiting.has_chores() => return Due::Never,
            0 => self.max_delay,
            eager if eager < waiting.expected.transactions => waiting.expected.within,
            _ => return Due::Now,
        };
        let Some(since) = waiting.idle_since.filter(|_| !self.urgency.is_raised()) else {
            return Due::Now;
        };
        match since.checked_add(delay) {
            Some(time) if time <= now() => Due::Now,
            Some(time) => Due::At(time),
            None => Due::Never,
        }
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
        waiting.eager -= txcs.iter().filter(|txc| txc.work.haste() != Haste::Lazy).count();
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
        if self.write_due(waiting) == Due::Now {
            self.work.notify_one();
        }
        Some(group)
    }

    /// Ends a group, and leaves the chores that follow from it.
    pub(crate) fn end_sync(&self, Synced { flushed, wants_seal, callers, took }: Synced) {
        let mut waiting = self.waiting.lock();
        waiting.flushed.extend(flushed);
        waiting.wants_seal = wants_seal;
        waiting.syncing = false;
        waiting.idle_since = Some(now());
        // Waiting delays those who are here, and saves each who comes in time the rest of a commit.
        let expected = waiting.eager + callers;
        let break_even = took.mul_f64(callers as f64 / expected.max(1) as f64);
        waiting.expected =
            Expected { transactions: expected, within: break_even.min(self.max_delay) };
        if !waiting.is_busy() {
            self.idle.notify_all();
        }
        self.notify(waiting);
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
