//! A test's handles on the power supply, and on operations that it keeps in flight.

use std::sync::Arc;
use std::time::Duration;

use super::faults::Supply;
use super::holds::{HoldId, Target};
use super::simulator::Simulator;
use crate::Result;

/// The power supply of a [`SimDevice`](super::SimDevice).
///
/// Each read request, write request, flush and discard is one step. Anything else that should
/// lose power at the same instant, such as a simulated database, calls [`step`](Self::step) for
/// each of its own operations.
#[derive(Clone, derive_more::Debug)]
#[debug("Power(is_on: {}, steps: {})", self.is_on(), self.steps())]
pub struct Power(pub(super) Arc<Simulator>);

impl Power {
    /// Counts one step, or gives [`Error::PowerLost`](crate::Error::PowerLost) from the cut on.
    pub fn step(&self) -> Result<()> {
        self.with_supply(Supply::step)
    }

    /// Cuts the power now. All I/O that is in flight or held fails.
    pub fn cut(&self) {
        self.with_supply(Supply::cut);
    }

    /// Lets `steps` more steps through, and cuts the power at the one after. A restart cancels it.
    pub fn cut_after(&self, steps: u64) {
        self.with_supply(|supply| supply.cut_after(steps));
    }

    /// How many steps have been let through since the device was made.
    pub fn steps(&self) -> u64 {
        self.with_supply(|supply| supply.steps)
    }

    /// Whether the power is on: it has not been cut since the last restart.
    pub fn is_on(&self) -> bool {
        self.with_supply(|supply| supply.is_on())
    }

    fn with_supply<T>(&self, action: impl FnOnce(&mut Supply) -> T) -> T {
        self.0.with_disk(|disk| action(&mut disk.supply))
    }
}

/// Long enough for any machine, and still a failure instead of a hang.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Holds back matching operations that start after it was made, until it is released or dropped.
///
/// A whole context is held if any of its requests matches, whether it came by `submit` or `run`.
/// Meanwhile its writes are not readable and no flush covers them. A power cut fails whatever is
/// held, and a restart ends every hold.
#[derive(derive_more::Debug)]
#[debug("Hold({} held)", self.held())]
#[must_use = "dropping a hold releases it"]
pub struct Hold {
    simulator: Arc<Simulator>,
    id: HoldId,
}

impl Hold {
    pub(super) fn new(simulator: Arc<Simulator>, target: Target) -> Self {
        let id = simulator.change_holds(|holds| holds.add(target));
        Self { simulator, id }
    }

    /// How many contexts, flushes or discards it is holding.
    pub fn held(&self) -> usize {
        self.simulator.held(self.id)
    }

    /// Waits until it is holding something.
    ///
    /// # Panics
    /// If nothing comes within a minute.
    #[track_caller]
    pub fn wait(&self) {
        self.wait_for(1);
    }

    /// Waits until it is holding at least `count` operations.
    ///
    /// # Panics
    /// If they do not come within a minute.
    #[track_caller]
    pub fn wait_for(&self, count: usize) {
        let held = self.simulator.wait_until_held(self.id, count, WAIT_TIMEOUT);
        assert!(held >= count, "waited for {count} held operations, and {held} came");
    }

    /// Lets go of what it is holding now, and goes on holding what comes later.
    pub fn let_through(&self) {
        self.simulator.change_holds(|holds| holds.let_through(self.id));
    }

    /// Lets go of everything and ends the hold, as dropping it does.
    pub fn release(self) {}
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.simulator.change_holds(|holds| holds.remove(self.id));
    }
}
