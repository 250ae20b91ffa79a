//! The power supply, which counts steps.

use std::fmt;
use std::sync::Arc;

use super::state::Shared;
use crate::{Error, Result};

/// The power supply of a [`SimDevice`](super::SimDevice).
///
/// Each read request, write request, flush and discard is one step. Anything else that should
/// lose power at the same instant, such as a simulated database, calls [`step`](Self::step) for
/// each of its own operations.
#[derive(Clone)]
pub struct Power(pub(super) Arc<Shared>);

impl Power {
    /// Counts one step, or gives [`Error::PowerLost`] from the cut on.
    pub fn step(&self) -> Result<()> {
        let outcome = self.0.state.lock().supply.step();
        if outcome.is_err() {
            self.0.changed.notify_all();
        }
        outcome
    }

    /// Cuts the power now. All I/O that is in flight or held fails.
    pub fn cut(&self) {
        self.0.change(|state| state.supply.is_off = true);
    }

    /// Lets `steps` more steps through, and cuts the power at the one after. A restart cancels it.
    pub fn cut_after(&self, steps: u64) {
        self.0.state.lock().supply.steps_left = Some(steps);
    }

    /// How many steps have been let through since the device was made.
    pub fn steps(&self) -> u64 {
        self.0.state.lock().supply.steps
    }

    /// Whether the power is on: it has not been cut since the last restart.
    pub fn is_on(&self) -> bool {
        !self.0.state.lock().supply.is_off
    }
}

impl fmt::Debug for Power {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Power").field("is_on", &self.is_on()).field("steps", &self.steps()).finish()
    }
}

#[derive(Default)]
pub(super) struct Supply {
    pub(super) is_off: bool,
    steps: u64,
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

    pub(super) fn restore(&mut self) {
        *self = Self { steps: self.steps, ..Self::default() };
    }
}
