//! Decides whose turn it is, at each lock, atomic, channel and wake-up.
//!
//! Changing threads at random seldom keeps one out for long, and most races need just that: one
//! thread stops between two lines while another does a whole transaction. So now and then the
//! running thread is *preempted*, for anything from one step to thousands.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};

use super::clock;

const STEP: Duration = Duration::from_micros(1);
/// A preemption lasts up to 2 to this power steps.
const LONGEST_PREEMPTION: u32 = 14;
/// Each seed has one of these as its mean number of steps between two preemptions.
const CALM_STEPS: [u32; 4] = [8, 32, 128, 512];

pub(super) struct Preempting {
    rng: Rng,
    calm_steps: u32,
    preempted_until: BTreeMap<TaskId, Instant>,
    has_run: bool,
}

impl Preempting {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let calm_steps = CALM_STEPS[rng.usize(..CALM_STEPS.len())];
        Self { rng, calm_steps, preempted_until: BTreeMap::new(), has_run: false }
    }

    fn preempt(&mut self, task: TaskId) {
        let most = 1 << self.rng.u32(1..=LONGEST_PREEMPTION);
        let now = clock::now();
        self.preempted_until.retain(|_, until| *until > now);
        self.preempted_until.insert(task, now + STEP * self.rng.u32(1..=most));
    }

    /// When the task can go on if nothing wakes it. Shuttle offers parked tasks too.
    fn ready_at(&self, task: &Task) -> Option<Instant> {
        let woken = if task.runnable() { clock::now() } else { clock::alarm_of(task.id())? };
        Some(self.preempted_until.get(&task.id()).map_or(woken, |&until| until.max(woken)))
    }
}

impl Scheduler for Preempting {
    fn new_execution(&mut self) -> Option<Schedule> {
        (!std::mem::replace(&mut self.has_run, true)).then(|| Schedule::new(self.rng.get_seed()))
    }

    /// The first task only keeps shuttle from taking a wait for an alarm for a deadlock. It gets a
    /// turn when no other can ever have one.
    fn next_task(
        &mut self,
        tasks: &[&Task],
        current: Option<TaskId>,
        is_yielding: bool,
    ) -> Option<TaskId> {
        clock::advance_to(clock::now() + STEP);
        let (first, others) = tasks.split_first()?;
        assert_eq!(usize::from(first.id()), 0, "threads were left behind");
        if let Some(&task) = others.iter().find(|task| Some(task.id()) == current) {
            if (is_yielding && task.runnable()) || self.rng.u32(..self.calm_steps) == 0 {
                self.preempt(task.id());
            } else if task.runnable() {
                return current;
            }
        }
        match others.iter().filter_map(|task| self.ready_at(task)).min() {
            Some(soonest) if !clock::is_over(soonest) => clock::advance_to(soonest),
            _ => return Some(first.id()),
        }
        let ready = others.iter().filter(|task| clock::has_passed(self.ready_at(task)));
        let ready: Vec<_> = ready.map(|task| task.id()).collect();
        self.rng.choice(ready)
    }

    fn next_u64(&mut self) -> u64 {
        self.rng.u64(..)
    }
}
