//! The threads, locks and clock of the bluestore crates.
//!
//! A bug that needs two threads to meet in one way may show once in a million runs, and not again.
//! So the crates take all that blocks or tells the time from here. In a normal build these are the
//! items of `std`, `parking_lot` and `crossbeam`, and cost nothing. With `--cfg bluestore_shuttle`
//! they run on [shuttle](https://docs.rs/shuttle), one thread at a time, and a seed decides whose
//! turn it is. Time is simulated then, so sleeping is free. That build works only inside
//! [`with_seed`].
//!
//! ```
//! use bluestore_sync::{Mutex, thread, with_seed};
//!
//! let order = with_seed(7, || {
//!     let order = Mutex::new(Vec::new());
//!     thread::scope(|scope| {
//!         scope.spawn(|| order.lock().push("first"));
//!         scope.spawn(|| order.lock().push("second"));
//!     });
//!     order.into_inner()
//! });
//! assert_eq!(order.unwrap().len(), 2);
//! ```
//!
//! Only the methods that both builds have may be used. A lock that is never held across a call into
//! this crate may be of any kind.

#![forbid(unsafe_code)]

#[cfg(not(bluestore_shuttle))]
mod native;
#[cfg(bluestore_shuttle)]
mod seeded;

#[cfg(not(bluestore_shuttle))]
pub use native::*;
#[cfg(bluestore_shuttle)]
pub use seeded::*;

/// Whether the seed of [`with_seed`] decides the order of the threads.
pub const IS_SEEDED: bool = cfg!(bluestore_shuttle);
