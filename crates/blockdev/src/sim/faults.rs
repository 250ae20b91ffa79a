//! Failures on request: of single steps, and of the power.

use std::collections::HashMap;

use fastrand::Rng;

use crate::{Error, Result};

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
struct Plan {
    next: u32,
    rate: f64,
}

#[derive(Default)]
pub(super) struct Faults {
    plans: HashMap<Fault, Plan>,
    pub(super) injected: u64,
}

impl Faults {
    pub(super) fn fail_next(&mut self, fault: Fault) {
        self.plans.entry(fault).or_default().next += 1;
    }

    pub(super) fn set_rate(&mut self, fault: Fault, probability: f64) {
        self.plans.entry(fault).or_default().rate = probability;
    }

    pub(super) fn clear(&mut self) {
        self.plans.clear();
    }

    /// Whether a step that `fault` could strike is struck.
    pub(super) fn strikes(&mut self, fault: Fault, rng: &mut Rng) -> bool {
        let Some(plan) = self.plans.get_mut(&fault) else { return false };
        let strikes = plan.next > 0 || rng.f64() < plan.rate;
        plan.next = plan.next.saturating_sub(1);
        self.injected += u64::from(strikes);
        strikes
    }
}

/// Counts steps, and cuts the power at a chosen one. Once off, it stays off until it is restored.
#[derive(Default)]
pub(super) struct Supply {
    is_off: bool,
    pub(super) steps: u64,
    steps_left: Option<u64>,
}

impl Supply {
    pub(super) fn step(&mut self) -> Result<()> {
        self.is_off |= self.steps_left == Some(0);
        self.check()?;
        self.steps += 1;
        self.steps_left = self.steps_left.map(|left| left - 1);
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.is_off { Err(Error::PowerLost) } else { Ok(()) }
    }

    pub(super) fn is_on(&self) -> bool {
        !self.is_off
    }

    pub(super) fn cut(&mut self) {
        self.is_off = true;
    }

    pub(super) fn cut_after(&mut self, steps: u64) {
        self.steps_left = Some(steps);
    }

    pub(super) fn restore(&mut self) {
        *self = Self { steps: self.steps, ..Self::default() };
    }
}
