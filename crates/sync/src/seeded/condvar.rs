//! `parking_lot`'s condition variable, on the simulated clock.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use shuttle::thread::{self, Thread};
use shuttle_parking_lot::MutexGuard;

use super::clock::{has_passed, now, park_until};

/// Lets a thread give up a lock until another tells it to look again.
#[derive(Debug, Default)]
pub struct Condvar {
    /// Those that have not been notified, oldest first. No thread switch happens under this lock.
    waiting: std::sync::Mutex<VecDeque<Thread>>,
}

impl Condvar {
    /// One that nobody waits on.
    pub fn new() -> Self {
        Self::default()
    }

    fn with_waiting<T>(&self, action: impl FnOnce(&mut VecDeque<Thread>) -> T) -> T {
        action(&mut self.waiting.lock().expect("nothing panics under this lock"))
    }

    /// Wakes the thread that has waited longest.
    pub fn notify_one(&self) {
        self.with_waiting(VecDeque::pop_front).iter().for_each(Thread::unpark);
    }

    /// Wakes all.
    pub fn notify_all(&self) {
        self.with_waiting(std::mem::take).iter().for_each(Thread::unpark);
    }

    /// Waits to be notified.
    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_once(guard, None);
    }

    /// Waits to be notified, or for the time to pass.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, timeout: Duration) {
        self.wait_once(guard, now().checked_add(timeout));
    }

    /// Waits for as long as `condition` holds.
    pub fn wait_while<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        condition: impl FnMut(&mut T) -> bool,
    ) {
        self.wait_while_for(guard, condition, Duration::MAX);
    }

    /// Waits for as long as `condition` holds, or for the time to pass.
    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        let deadline = now().checked_add(timeout);
        while condition(guard) && !has_passed(deadline) {
            self.wait_once(guard, deadline);
        }
    }

    /// It never wakes without cause, so a notification that is missing shows as a hang.
    fn wait_once<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Option<Instant>) {
        let me = thread::current().id();
        self.with_waiting(|waiting| waiting.push_back(thread::current()));
        MutexGuard::unlocked(guard, || {
            let is_waiting = || self.with_waiting(|all| all.iter().any(|one| one.id() == me));
            while is_waiting() && !has_passed(deadline) {
                park_until(deadline);
            }
            self.with_waiting(|waiting| waiting.retain(|one| one.id() != me));
        });
    }
}
