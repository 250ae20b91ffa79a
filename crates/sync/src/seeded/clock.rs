//! Simulated time, and the alarms of parked threads. Only the scheduler moves it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use shuttle::scheduler::TaskId;
use shuttle::thread;

// All threads of a run share one thread of the operating system, and no other run has it.
thread_local! {
    static NOW: Cell<Instant> = Cell::new(Instant::now());
    static END: Cell<Option<Instant>> = const { Cell::new(None) };
    static ALARMS: RefCell<BTreeMap<TaskId, Instant>> = RefCell::default();
}

/// The simulated time.
pub fn now() -> Instant {
    NOW.get()
}

/// Lets the others run for this long.
pub fn sleep(duration: Duration) {
    let deadline = now().checked_add(duration);
    while !has_passed(deadline) {
        park_until(deadline);
    }
}

pub(super) fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= now())
}

/// Parks this thread until it is unparked or the deadline comes. It may return sooner.
pub(super) fn park_until(deadline: Option<Instant>) {
    let me = shuttle::current::me();
    ALARMS.with_borrow_mut(|alarms| alarms.extend(deadline.map(|deadline| (me, deadline))));
    thread::park();
    ALARMS.with_borrow_mut(|alarms| alarms.remove(&me));
}

pub(super) fn alarm_of(task: TaskId) -> Option<Instant> {
    ALARMS.with_borrow(|alarms| alarms.get(&task).copied())
}

pub(super) fn advance_to(time: Instant) {
    NOW.set(time.max(now()));
}

/// No alarm after `time` will ring.
pub(super) fn end_at(time: Instant) {
    END.set(Some(time));
}

pub(super) fn is_over(time: Instant) -> bool {
    END.get().is_some_and(|end| end < time)
}
