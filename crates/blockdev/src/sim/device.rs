//! The simulated device's controls.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};

use super::completer::{self, Pending};
use super::hold::{Target, Ticket};
use super::state::{Shared, State};
use super::{Fault, Hold, Power, Unflushed};
use crate::worker::Worker;
use crate::{
    ALIGNMENT, AlignedBuf, BlockDevice, Completion, DeviceKind, DeviceStats, Geometry, IoContext,
    Result,
};

/// A simulated device, as the [module](super) describes it. It starts as zeros, and takes memory
/// only for the sectors written.
///
/// Keep it in an `Arc` to work its controls while the code under test uses it.
pub struct SimDevice {
    shared: Arc<Shared>,
    completer: Worker,
}

impl SimDevice {
    /// A flash device of `size` bytes, rounded down to its sectors of 4096.
    pub fn new(size: u64, seed: u64) -> Self {
        let empty = Geometry { size: 0, sector_size: ALIGNMENT as u32, kind: DeviceKind::Flash };
        Self::with_geometry(empty.grown_to(size), seed)
    }

    /// A device of any sector size and kind.
    ///
    /// # Panics
    /// If the system cannot start a thread.
    pub fn with_geometry(geometry: Geometry, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let state = Mutex::new(State::new(geometry, rng.fork()));
        let shared = Arc::new(Shared { state, changed: Condvar::new() });
        let completer = Worker::spawn("blockdev-sim", {
            let shared = shared.clone();
            move || completer::serve(&shared, rng)
        });
        Self { shared, completer: completer.expect("the system can start a thread") }
    }

    /// The device's power supply.
    pub fn power(&self) -> Power {
        Power(self.shared.clone())
    }

    /// Cuts the power if it is still on, settles each unflushed sector by the seed, and restores
    /// the power. Every callback that was outstanding has run by then.
    ///
    /// The device cannot tell its old users from its new ones. So cut the power, shut the code
    /// under test down, and only then call this.
    ///
    /// # Panics
    /// If called from one of the device's callbacks.
    pub fn power_cycle(&self) {
        self.power_cycle_with(Unflushed::Random);
    }

    /// As [`power_cycle`](Self::power_cycle), with a chosen fate for what was not flushed.
    pub fn power_cycle_with(&self, fate: Unflushed) {
        self.restart(Some(fate));
    }

    /// As [`power_cycle`](Self::power_cycle), but only the process was killed. Its writes stay in
    /// the volatile cache, where they are readable, and a later power cut can still lose them.
    pub fn restart_process(&self) {
        self.restart(None);
    }

    fn restart(&self, fate: Option<Unflushed>) {
        assert!(!self.completer.is_current(), "a callback cannot restart its own device");
        self.power().cut();
        let mut state = self.shared.state.lock();
        self.shared.changed.wait_while(&mut state, |state| state.in_flight > 0);
        let State { medium, rng, flush_failed, holds, supply, .. } = &mut *state;
        if let Some(fate) = fate.or(flush_failed.then_some(Unflushed::Random)) {
            medium.settle(fate, rng);
        }
        *flush_failed = false;
        holds.clear();
        supply.restore();
    }

    /// Makes `fault` strike the next step that it can. Calls add up.
    pub fn fail_next(&self, fault: Fault) {
        self.shared.state.lock().faults.plans.entry(fault).or_default().next += 1;
    }

    /// Makes `fault` strike each step that it can with this probability, from 0 to 1.
    pub fn set_fault_rate(&self, fault: Fault, probability: f64) {
        self.shared.state.lock().faults.plans.entry(fault).or_default().rate = probability;
    }

    /// Cancels all faults still to come. A restart does not.
    pub fn clear_faults(&self) {
        self.shared.state.lock().faults.plans.clear();
    }

    /// How many faults have struck so far.
    pub fn faults_injected(&self) -> u64 {
        self.shared.state.lock().faults.injected
    }

    /// Holds contexts with a write whose byte range is `wanted`, which must not use the device.
    pub fn hold_writes(&self, wanted: impl Fn(Range<u64>) -> bool + Send + 'static) -> Hold {
        Hold::new(self.shared.clone(), Target::Writes(Box::new(wanted)))
    }

    /// The same for reads. A held read returns what the device holds when it is let go.
    pub fn hold_reads(&self, wanted: impl Fn(Range<u64>) -> bool + Send + 'static) -> Hold {
        Hold::new(self.shared.clone(), Target::Reads(Box::new(wanted)))
    }

    /// Holds flushes, before they have made anything durable.
    pub fn hold_flushes(&self) -> Hold {
        Hold::new(self.shared.clone(), Target::Flushes)
    }

    /// Holds discards, before they have destroyed anything.
    pub fn hold_discards(&self) -> Hold {
        Hold::new(self.shared.clone(), Target::Discards)
    }

    /// The bytes that a read would see, at any alignment. It is not a step, and needs no power.
    pub fn peek(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let state = self.shared.state.lock();
        state.geometry.check_bounds(offset, len as u64)?;
        let mut bytes = vec![0; len];
        state.medium.read(offset, &mut bytes);
        Ok(bytes)
    }

    /// Changes bytes durably, at any alignment. It is not a step, and needs no power.
    pub fn poke(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut state = self.shared.state.lock();
        state.geometry.check_bounds(offset, data.len() as u64)?;
        state.medium.poke(offset, data);
        Ok(())
    }

    /// Whether every completed write and discard that touches `range` is durable.
    pub fn is_flushed(&self, range: Range<u64>) -> bool {
        !self.shared.state.lock().medium.has_cached(range)
    }

    /// Extends the device with zeros to `size` bytes, rounded down to a sector. It never shrinks.
    pub fn grow(&self, size: u64) {
        let geometry = &mut self.shared.state.lock().geometry;
        *geometry = geometry.grown_to(size);
    }

    /// What the device has been asked to do so far. It skips no flush.
    pub fn stats(&self) -> DeviceStats {
        self.shared.state.lock().stats
    }

    /// Begins an operation, and ends it on this thread as soon as nothing holds it.
    fn inline<B, T>(
        &self,
        begin: impl FnOnce(&mut State) -> (Ticket, B),
        end: impl FnOnce(&mut State, B) -> T,
    ) -> T {
        let mut state = self.shared.state.lock();
        let (ticket, begun) = begin(&mut state);
        if state.is_held(ticket) {
            state.in_flight += 1;
            self.shared.changed.notify_all();
            self.shared.changed.wait_while(&mut state, |state| state.is_held(ticket));
            state.in_flight -= 1;
        }
        if state.supply.is_off {
            self.shared.changed.notify_all();
        }
        end(&mut state, begun)
    }

    /// Begins an operation, and leaves its end to the completer.
    fn in_background<B>(
        &self,
        begin: impl FnOnce(&mut State) -> (Ticket, B),
        pending: impl FnOnce(B) -> Pending,
    ) {
        self.shared.change(|state| {
            let (ticket, begun) = begin(state);
            state.in_flight += 1;
            state.pending.push((ticket, pending(begun)));
        });
    }
}

impl BlockDevice for SimDevice {
    fn geometry(&self) -> Geometry {
        self.shared.state.lock().geometry
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.in_background(|state| state.begin_io(io), |io| Pending::Io(io, done));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        self.inline(|state| state.begin_io(io), State::end_io)
    }

    fn flush(&self) -> Result<()> {
        self.inline(State::begin_flush, State::end_flush)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.in_background(|state| state.begin_discard(extents), |it| Pending::Discard(it, done));
    }
}

impl Drop for SimDevice {
    fn drop(&mut self) {
        self.shared.change(|state| state.closed = true);
    }
}

impl fmt::Debug for SimDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDevice").field("geometry", &self.geometry()).finish_non_exhaustive()
    }
}
