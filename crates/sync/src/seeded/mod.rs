//! The build on shuttle. Shuttle knows no time, so the clock and all that can time out are ours.

pub mod channel;
mod clock;
mod condvar;
mod run;
mod scheduler;

use std::time::Duration;

pub use shuttle::future::block_on;
pub use shuttle_parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use self::clock::now;
pub use self::condvar::Condvar;
pub use self::run::with_seed;

/// Atomics at which another thread may take its turn. All act as `SeqCst`.
pub mod atomic {
    pub use shuttle::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
}

/// Starting, joining and pausing threads.
pub mod thread {
    pub use shuttle::thread::{
        Builder, JoinHandle, Scope, Thread, current, park, scope, spawn, yield_now,
    };

    pub use super::clock::sleep;
}

/// Takes the lock for writing if it is free now, or after `patience`.
pub fn try_write_for<T>(lock: &RwLock<T>, patience: Duration) -> Option<RwLockWriteGuard<'_, T>> {
    lock.try_write().or_else(|| {
        thread::sleep(patience);
        lock.try_write()
    })
}
