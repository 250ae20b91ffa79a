//! A simulated device and key-value store on one power supply.

use std::io;
use std::sync::Arc;

use bluestore::blockdev::Geometry;
use bluestore::blockdev::sim::{Fault, Power, SimDevice};
use bluestore::kvstore::{Access, MemKv};
use bluestore::{Parts, merge_router};
use fastrand::Rng;
use parking_lot::{Mutex, RwLock};

use crate::workload::pick;

/// How often an injected fault strikes.
const FAULT_RATE: f64 = 0.03;

/// How a store's life ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crash {
    /// Both lose some of what was not flushed.
    PowerCut,
    /// The process dies. What it had not flushed is still readable, and still not durable.
    Kill,
    /// The same, where the key-value store buffers its unsynced batches in the process.
    KillWithBuffers,
}

pub(crate) struct Rig {
    pub(crate) device: Arc<SimDevice>,
    kv: Arc<MemKv>,
    pub(crate) controls: Arc<KvControls>,
}

#[derive(Default)]
pub(crate) struct KvControls {
    /// Whoever holds one exclusively stalls those calls.
    pub(crate) submits: RwLock<()>,
    pub(crate) syncs: RwLock<()>,
    faults: Mutex<Faults>,
}

#[derive(Default)]
struct Faults {
    /// The call that fails now and then, and the dice for that.
    plan: Option<(Access, Rng)>,
    in_kv: u64,
    /// The device's count when errors were last planned.
    in_device_before: Option<u64>,
}

impl KvControls {
    fn admit(&self, access: Access, power: &Power) -> io::Result<()> {
        // Reads change nothing, so a cut at one would be the same as a cut at the next write.
        match access {
            Access::Submit => drop(self.submits.read()),
            Access::Sync => drop(self.syncs.read()),
            _ => return self.strike(access),
        }
        power.step().map_err(io::Error::other)?;
        self.strike(access)
    }

    fn strike(&self, access: Access) -> io::Result<()> {
        let Faults { plan, in_kv, .. } = &mut *self.faults.lock();
        if plan.as_mut().is_some_and(|(target, rng)| *target == access && rng.f64() < FAULT_RATE) {
            *in_kv += 1;
            return Err(io::Error::other("an injected fault"));
        }
        Ok(())
    }
}

impl Rig {
    pub(crate) fn new(geometry: Geometry, seed: u64) -> Self {
        let device = Arc::new(SimDevice::with_geometry(geometry, seed));
        let (kv, controls) = (Arc::new(MemKv::new(merge_router())), Arc::<KvControls>::default());
        let (power, hooked) = (device.power(), controls.clone());
        kv.set_hook(move |access| hooked.admit(access, &power));
        Self { device, kv, controls }
    }

    pub(crate) fn parts(&self) -> Parts {
        Parts::new(self.device.clone(), self.kv.clone())
    }

    pub(crate) fn power(&self) -> Power {
        self.device.power()
    }

    /// Has one kind of call fail now and then, and says which.
    pub(crate) fn inject_faults(&self, rng: &mut Rng) -> String {
        let mut faults = self.controls.faults.lock();
        if rng.bool() {
            let access = pick(rng, &[Access::Get, Access::Scan, Access::Submit, Access::Sync]);
            faults.plan = Some((access, rng.fork()));
            return format!("inject key-value faults: {access:?}");
        }
        let fault =
            pick(rng, &[Fault::Read, Fault::Write, Fault::NoSpace, Fault::Flush, Fault::Short]);
        // A short transfer is carried on, and so excuses no error.
        faults.in_device_before = (fault != Fault::Short).then(|| self.device.faults_injected());
        self.device.set_fault_rate(fault, if fault == Fault::Short { 0.5 } else { FAULT_RATE });
        format!("inject device faults: {fault:?}")
    }

    /// The injected errors since the last restart.
    pub(crate) fn errors(&self) -> u64 {
        let faults = self.controls.faults.lock();
        faults.in_kv
            + faults.in_device_before.map_or(0, |before| self.device.faults_injected() - before)
    }

    /// Whether the store has had a reason to fail since the last restart.
    pub(crate) fn is_troubled(&self) -> bool {
        !self.power().is_on() || self.errors() > 0
    }

    /// Cancels the cut and the faults that are still to come. Says whether none came.
    pub(crate) fn disarm(&self) -> bool {
        self.power().cut_after(u64::MAX);
        self.device.clear_faults();
        self.controls.faults.lock().plan = None;
        !self.is_troubled()
    }

    /// The store must have been dropped.
    pub(crate) fn restart(&self, crash: Crash, seed: u64) {
        self.disarm();
        *self.controls.faults.lock() = Faults::default();
        match crash {
            Crash::PowerCut => self.device.power_cycle(),
            Crash::Kill | Crash::KillWithBuffers => self.device.restart_process(),
        }
        if crash != Crash::Kill {
            self.kv.power_cycle(seed);
        }
    }
}
