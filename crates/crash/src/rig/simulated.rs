//! A key-value store in memory that is on a device's power supply, and can be stalled or made to fail.

use std::io;
use std::sync::Arc;

use bluestore::blockdev::sim::Power;
use bluestore::kvstore::{Access, KvStore, MemKv};
use bluestore::merge_router;
use bluestore_sync::{Mutex, RwLock, RwLockWriteGuard};
use fastrand::Rng;

pub(crate) struct SimulatedKv {
    kv: Arc<MemKv>,
    controls: Arc<Controls>,
}

#[derive(Default)]
struct Controls {
    /// Whoever holds one exclusively stalls those calls.
    submits: RwLock<()>,
    syncs: RwLock<()>,
    faults: Mutex<Faults>,
}

#[derive(Default)]
struct Faults {
    plan: Option<Plan>,
    struck: u64,
}

/// The call that fails now and then.
struct Plan {
    target: Access,
    rate: f64,
    dice: Rng,
}

impl SimulatedKv {
    pub(super) fn new(power: Power) -> Self {
        let (kv, controls) = (Arc::new(MemKv::new(merge_router())), Arc::<Controls>::default());
        let hooked = controls.clone();
        kv.set_hook(move |access| hooked.admit(access, &power));
        Self { kv, controls }
    }

    pub(super) fn store(&self) -> Arc<dyn KvStore> {
        self.kv.clone()
    }

    pub(crate) fn stall_submits(&self) -> RwLockWriteGuard<'_, ()> {
        self.controls.submits.write()
    }

    pub(crate) fn stall_syncs(&self) -> RwLockWriteGuard<'_, ()> {
        self.controls.syncs.write()
    }

    pub(super) fn inject_faults(&self, target: Access, rate: f64, dice: Rng) {
        self.controls.faults.lock().plan = Some(Plan { target, rate, dice });
    }

    pub(super) fn cancel_faults(&self) {
        self.controls.faults.lock().plan = None;
    }

    /// The injected errors since they were last forgotten.
    pub(super) fn errors(&self) -> u64 {
        self.controls.faults.lock().struck
    }

    pub(super) fn forget_errors(&self) {
        self.controls.faults.lock().struck = 0;
    }

    pub(super) fn lose_unsynced(&self, seed: u64) {
        self.kv.power_cycle(seed);
    }
}

impl Controls {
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
        let Faults { plan, struck } = &mut *self.faults.lock();
        if plan.as_mut().is_some_and(|plan| plan.target == access && plan.dice.f64() < plan.rate) {
            *struck += 1;
            return Err(io::Error::other("an injected fault"));
        }
        Ok(())
    }
}
