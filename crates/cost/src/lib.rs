//! What some work costs the whole process. On a noisy machine that is steadier than its speed.
//!
//! ```
//! use std::alloc::System;
//!
//! use bluestore_cost::{Cost, Counting};
//!
//! #[global_allocator]
//! static ALLOCATOR: Counting<System> = Counting(System);
//!
//! let before = Cost::so_far();
//! let boxed = std::hint::black_box(Box::new(7));
//! assert_eq!((Cost::so_far() - before).allocations, 1);
//! ```

mod counting;
mod machine;

use std::ops::Sub;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

pub use self::counting::Counting;
pub use self::machine::describe_machine;

/// Of all threads together, including those that have ended.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// Processor time, in the program and in the kernel.
    pub cpu: Duration,
    /// How often a thread waited or was preempted.
    pub context_switches: u64,
    /// Allocations and reallocations through [`Counting`]. Those of C and C++ code are not seen.
    pub allocations: u64,
}

impl Cost {
    /// Since the process started.
    pub fn so_far() -> Self {
        let usage = getrusage(UsageWho::RUSAGE_SELF).expect("a process may ask about itself");
        let cpu = (usage.user_time() + usage.system_time()).num_microseconds();
        let switches = usage.voluntary_context_switches() + usage.involuntary_context_switches();
        Self {
            cpu: Duration::from_micros(cpu as u64),
            context_switches: switches as u64,
            allocations: counting::total(),
        }
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            cpu: self.cpu - earlier.cpu,
            context_switches: self.context_switches - earlier.context_switches,
            allocations: self.allocations - earlier.allocations,
        }
    }
}
