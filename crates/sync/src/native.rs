//! The normal build: the operating system's threads and clock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

pub use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub use pollster::block_on;

/// Atomics by which threads learn of each other's progress. Mere statistics can use `std`'s.
pub mod atomic {
    pub use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
}

/// Queues between threads.
pub mod channel {
    pub use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, unbounded};
}

/// Starting, joining and pausing threads.
pub mod thread {
    pub use std::thread::{
        Builder, JoinHandle, Scope, Thread, current, park, scope, sleep, spawn, yield_now,
    };
}

/// The time, for whatever decides by it.
#[inline]
pub fn now() -> Instant {
    Instant::now()
}

/// Takes the lock for writing, unless that takes longer than `patience`.
pub fn try_write_for<T>(lock: &RwLock<T>, patience: Duration) -> Option<RwLockWriteGuard<'_, T>> {
    lock.try_write_for(patience)
}

/// Runs `body`, and returns `None` if it panics. In this build the seed decides nothing.
pub fn with_seed<T: Send + 'static>(
    _seed: u64,
    body: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    catch_unwind(AssertUnwindSafe(body)).ok()
}
