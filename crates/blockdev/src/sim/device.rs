//! The simulated device's controls.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::disk::Disk;
use super::holds::Target;
use super::simulator::{Pending, Simulator};
use super::{Fault, Hold, Power, Unflushed};
use crate::worker::Worker;
use crate::{
    ALIGNMENT, AlignedBuf, BlockDevice, Completion, DeviceKind, DeviceStats, Geometry, IoContext,
    Purpose, Result, Traffic,
};

/// A simulated device, as the [module](super) describes it. It starts as zeros, and takes memory
/// only for the sectors written.
///
/// Keep it in an `Arc` to work its controls while the code under test uses it.
#[derive(derive_more::Debug)]
#[debug("SimDevice({:?})", self.geometry())]
pub struct SimDevice {
    simulator: Arc<Simulator>,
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
        let simulator = Arc::new(Simulator::new(Disk::new(geometry, rng.fork())));
        let completer = Worker::spawn("blockdev-sim", {
            let simulator = simulator.clone();
            move || simulator.serve(rng)
        });
        Self { simulator, completer: completer.expect("the system can start a thread") }
    }

    /// The device's power supply.
    pub fn power(&self) -> Power {
        Power(self.simulator.clone())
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
        self.simulator.restart(fate);
    }

    /// Makes `fault` strike the next step that it can. Calls add up.
    pub fn fail_next(&self, fault: Fault) {
        self.simulator.with_disk(|disk| disk.faults.fail_next(fault));
    }

    /// Makes `fault` strike each step that it can with this probability, from 0 to 1.
    pub fn set_fault_rate(&self, fault: Fault, probability: f64) {
        self.simulator.with_disk(|disk| disk.faults.set_rate(fault, probability));
    }

    /// Makes reads of the sectors that `range` touches fail, each until it is next written.
    pub fn make_unreadable(&self, range: Range<u64>) {
        self.simulator.with_disk(|disk| disk.make_unreadable(range));
    }

    /// Cancels all faults still to come. A restart does not.
    pub fn clear_faults(&self) {
        self.simulator.with_disk(|disk| disk.faults.clear());
    }

    /// How many faults have struck so far.
    pub fn faults_injected(&self) -> u64 {
        self.simulator.with_disk(|disk| disk.faults.injected)
    }

    /// Holds contexts with a write whose byte range is `wanted`, which must not use the device.
    pub fn hold_writes(&self, wanted: impl Fn(Range<u64>) -> bool + Send + 'static) -> Hold {
        Hold::new(self.simulator.clone(), Target::Writes(Box::new(wanted)))
    }

    /// The same for reads. A held read returns what the device holds when it is let go.
    pub fn hold_reads(&self, wanted: impl Fn(Range<u64>) -> bool + Send + 'static) -> Hold {
        Hold::new(self.simulator.clone(), Target::Reads(Box::new(wanted)))
    }

    /// Holds flushes, before they have made anything durable.
    pub fn hold_flushes(&self) -> Hold {
        Hold::new(self.simulator.clone(), Target::Flushes)
    }

    /// Holds discards, before they have destroyed anything.
    pub fn hold_discards(&self) -> Hold {
        Hold::new(self.simulator.clone(), Target::Discards)
    }

    /// The bytes that a read would see, at any alignment. It is not a step, and needs no power.
    pub fn peek(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.simulator.with_disk(|disk| disk.peek(offset, len))
    }

    /// Changes bytes durably, at any alignment. It is not a step, and needs no power.
    pub fn poke(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.simulator.with_disk(|disk| disk.poke(offset, data))
    }

    /// Whether every completed write and discard that touches `range` is durable.
    pub fn is_flushed(&self, range: Range<u64>) -> bool {
        self.simulator.with_disk(|disk| disk.is_flushed(range))
    }

    /// Extends the device with zeros to `size` bytes, rounded down to a sector. It never shrinks.
    pub fn grow(&self, size: u64) {
        self.simulator.with_disk(|disk| disk.grow(size));
    }

    /// What the device has been asked to do so far. It skips no flush.
    pub fn stats(&self) -> DeviceStats {
        self.traffic().total()
    }

    /// The same by purpose.
    pub fn traffic(&self) -> Traffic {
        self.simulator.with_disk(|disk| disk.traffic)
    }
}

impl BlockDevice for SimDevice {
    fn geometry(&self) -> Geometry {
        self.simulator.with_disk(|disk| disk.geometry)
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.simulator
            .in_background(|disk, holds| disk.begin_io(holds, io), |io| Pending::Io(io, done));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        self.simulator.inline(|disk, holds| disk.begin_io(holds, io), Disk::end_io)
    }

    fn flush(&self) -> Result<()> {
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.simulator.inline(|disk, holds| disk.begin_flush(holds, purpose), Disk::end_flush)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.simulator.in_background(
            |disk, holds| disk.begin_discard(holds, extents),
            |it| Pending::Discard(it, done),
        );
    }
}

impl Drop for SimDevice {
    fn drop(&mut self) {
        self.simulator.close();
    }
}
