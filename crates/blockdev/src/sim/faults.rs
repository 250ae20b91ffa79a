//! Failures on request.

use std::collections::HashMap;

use fastrand::Rng;

/// A way for a step of a [`SimDevice`](super::SimDevice) to go wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fault {
    /// A read fails with `EIO`.
    Read,
    /// A write fails with `EIO`, after a random choice of its sectors has been written.
    Write,
    /// The same with `ENOSPC`, as when the filesystem under a sparse file is full.
    NoSpace,
    /// A flush fails with `EIO`, and so does every flush until the next restart. By then the cache
    /// has been settled as in a power cut.
    Flush,
    /// A read or write of several sectors stops part of the way. The rest follows as a step of its
    /// own, so the caller notices only if that step fails or loses power.
    Short,
}

#[derive(Default)]
pub(super) struct Plan {
    pub(super) next: u32,
    pub(super) rate: f64,
}

#[derive(Default)]
pub(super) struct Faults {
    pub(super) plans: HashMap<Fault, Plan>,
    pub(super) injected: u64,
}

impl Faults {
    /// Whether a step that `fault` could strike is struck.
    pub(super) fn strikes(&mut self, fault: Fault, rng: &mut Rng) -> bool {
        let Some(plan) = self.plans.get_mut(&fault) else { return false };
        let strikes = plan.next > 0 || rng.f64() < plan.rate;
        plan.next = plan.next.saturating_sub(1);
        self.injected += u64::from(strikes);
        strikes
    }
}
