//! The work that waits for a commit, and whose turn it is to lead one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Group;
use crate::state::Txc;
use crate::transaction::total_bytes;

pub(crate) struct CommitQueue {
    waiting: Mutex<Waiting>,
    work: Condvar,
    idle: Condvar,
    sync_stage: Mutex<()>,
    max_group_bytes: u64,
    max_delay: Duration,
}

#[derive(Default)]
struct Waiting {
    txcs: VecDeque<Txc>,
    // The chores. They travel with the next group, and get one of their own only if none comes.
    unflushed: Vec<Txc>,
    stable: Vec<Txc>,
    wants_seal: bool,
    /// Whether a group is in the write stage.
    writing: bool,
    /// The groups in either stage.
    leaders: usize,
    /// When the last group ended.
    idle_since: Option<Instant>,
    /// The kv_sync threads that will wake by themselves for the chores.
    timers: usize,
    closed: bool,
}

impl Waiting {
    fn has_commit(&self) -> bool {
        !self.closed && !self.writing && !self.txcs.is_empty()
    }

    fn has_only_chores(&self) -> bool {
        let chores = !self.unflushed.is_empty() || !self.stable.is_empty() || self.wants_seal;
        chores && self.leaders == 0
    }
}

impl CommitQueue {
    pub(crate) fn new(max_group_bytes: u64, max_delay: Duration) -> Self {
        let (work, idle) = (Condvar::new(), Condvar::new());
        Self {
            waiting: Mutex::default(),
            work,
            idle,
            sync_stage: Mutex::new(()),
            max_group_bytes,
            max_delay,
        }
    }

    /// Queues a transaction. The caller then either wakes the queue or leads a group itself.
    pub(crate) fn push(&self, txc: Txc) {
        self.waiting.lock().txcs.push_back(txc);
    }

    /// Queues transactions whose deferred writes have ended.
    pub(crate) fn push_unflushed(&self, txcs: Vec<Txc>) {
        self.waiting.lock().unflushed.extend(txcs);
        self.work.notify_one();
    }

    /// Wakes a kv_sync thread if there is a group for it.
    pub(crate) fn wake(&self) {
        if self.waiting.lock().has_commit() {
            self.work.notify_one();
        }
    }

    /// Has the kv_sync threads look again at whether anyone is in a hurry.
    pub(crate) fn wake_all(&self) {
        let _waiting = self.waiting.lock();
        self.work.notify_all();
    }

    /// Waits for a group and for the write stage. `None` once the queue is closed.
    pub(crate) fn take(&self, is_hurrying: impl Fn() -> bool) -> Option<Group> {
        let mut waiting = self.waiting.lock();
        while !waiting.closed {
            if waiting.has_commit() {
                return Some(self.form_group(&mut waiting));
            }
            if !waiting.has_only_chores() {
                self.work.wait(&mut waiting);
                continue;
            }
            let idle = waiting.idle_since.map_or(Duration::MAX, |since| since.elapsed());
            if is_hurrying() || idle >= self.max_delay {
                return Some(self.form_group(&mut waiting));
            }
            waiting.timers += 1;
            self.work.wait_for(&mut waiting, self.max_delay - idle);
            waiting.timers -= 1;
        }
        None
    }

    /// A group and the write stage, if both are to be had now.
    pub(crate) fn try_take(&self) -> Option<Group> {
        let mut waiting = self.waiting.lock();
        waiting.has_commit().then(|| self.form_group(&mut waiting))
    }

    fn form_group(&self, waiting: &mut Waiting) -> Group {
        let mut bytes = 0;
        let fitting = waiting.txcs.iter().take_while(|txc| {
            let first = bytes == 0;
            bytes += 1 + txc.work.batch.as_bytes().len() as u64 + total_bytes(&txc.work.direct);
            first || bytes <= self.max_group_bytes
        });
        let count = fitting.count();
        waiting.writing = true;
        waiting.leaders += 1;
        Group {
            txcs: waiting.txcs.drain(..count).collect(),
            unflushed: std::mem::take(&mut waiting.unflushed),
            stable: std::mem::take(&mut waiting.stable),
            ..Group::default()
        }
    }

    /// Waits for the sync stage, and only then gives up the write stage.
    pub(crate) fn enter_sync_stage(&self) -> SyncStage<'_> {
        let turn = self.sync_stage.lock();
        self.waiting.lock().writing = false;
        self.wake();
        SyncStage { queue: self, _turn: turn }
    }

    pub(crate) fn close(&self) {
        self.waiting.lock().closed = true;
        self.work.notify_all();
    }

    /// Waits until no thread leads a group.
    pub(crate) fn wait_until_idle(&self) {
        self.idle.wait_while(&mut self.waiting.lock(), |waiting| waiting.leaders > 0);
    }
}

pub(crate) struct SyncStage<'a> {
    queue: &'a CommitQueue,
    _turn: MutexGuard<'a, ()>,
}

impl SyncStage<'_> {
    /// Ends a group, and leaves the chores that follow from it.
    pub(crate) fn leave(self, stable: Vec<Txc>, wants_seal: bool, hurrying: impl Fn() -> bool) {
        let mut waiting = self.queue.waiting.lock();
        waiting.stable.extend(stable);
        waiting.wants_seal = wants_seal;
        waiting.leaders -= 1;
        waiting.idle_since = Some(Instant::now());
        // A running timer does as well as a wake-up, which a lone writer would pay for each time.
        if waiting.has_only_chores() && (waiting.timers == 0 || hurrying()) {
            self.queue.work.notify_one();
        }
        if waiting.leaders == 0 {
            self.queue.idle.notify_all();
        }
    }
}
