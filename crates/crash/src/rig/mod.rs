//! Simulated devices and a key-value store, all on one power supply.

mod simulated;
mod tap;

use std::collections::BTreeSet;
use std::sync::Arc;

use bluestore::blockdev::Geometry;
use bluestore::blockdev::sim::{Fault, Power, SimDevice};
use bluestore::kvstore::Access;
use bluestore::{Parts, Result};
use bluestore_sync::Mutex;
use fastrand::Rng;
use strum::{Display, EnumString};

use self::simulated::SimulatedKv;
use self::tap::Tap;
use crate::own_parts::OwnParts;
use crate::workload::pick;

/// How often an injected fault strikes.
const FAULT_RATE: f64 = 0.03;

/// How a store's life ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crash {
    /// Devices and key-value store lose some of what was not flushed.
    PowerCut,
    /// The process dies. What it had not flushed is still readable, and still not durable.
    Kill,
    /// The same, where the key-value store buffers its unsynced batches in the process.
    KillWithBuffers,
}

/// What holds the metadata of the store under test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[non_exhaustive]
pub enum KvKind {
    /// A map in memory that loses unsynced batches in a cut. It is by far the faster.
    #[default]
    Simulated,
    /// Real RocksDB, in BlueFS on the simulated device. Half of the seeds add a db device.
    #[cfg(feature = "rocksdb")]
    RocksDb,
}

/// What a rig is made of.
#[derive(Debug)]
pub(crate) struct Hardware {
    pub(crate) kv: KvKind,
    pub(crate) main: Geometry,
    /// For RocksDB, or for the user's key-value store, which then replaces the simulated one.
    pub(crate) db: Option<Geometry>,
}

pub(crate) struct Rig {
    /// The main device, whose supply is the whole rig's, and then the db device if there is one.
    devices: Vec<Arc<SimDevice>>,
    /// Without it, real RocksDB or the user's key-value store is on the devices.
    kv: Option<SimulatedKv>,
    /// The devices, as such a store is given them.
    taps: Vec<Arc<Tap>>,
    /// The devices' count of faults when errors were last planned.
    faults_before: Mutex<Option<u64>>,
}

impl Rig {
    pub(crate) fn new(hardware: &Hardware, seed: u64) -> Self {
        let device = |geometry, seed| Arc::new(SimDevice::with_geometry(geometry, seed));
        let main = device(hardware.main, seed);
        let db = hardware.db.map(|geometry| device(geometry, !seed));
        let kv = (hardware.kv == KvKind::Simulated && db.is_none())
            .then(|| SimulatedKv::new(main.power()));
        let mut taps = vec![Tap::new(main.clone(), None)];
        taps.extend(db.clone().map(|db| Tap::new(db, Some(main.power()))));
        Self {
            devices: [main].into_iter().chain(db).collect(),
            kv,
            taps,
            faults_before: Mutex::default(),
        }
    }

    /// The user's parts may do I/O as they open, and so meet a cut.
    pub(crate) fn parts(&self, own: &OwnParts) -> Result<Parts> {
        let device = |tap: &Arc<Tap>| own.device_on(tap.clone());
        let parts = match (&self.kv, &own.kv, &self.taps[..]) {
            (Some(kv), ..) => Parts::new(own.device_on(self.main().clone())?, kv.store()),
            (None, Some(open), [main, medium]) => Parts::new(device(main)?, open(medium.clone())?),
            #[cfg(feature = "rocksdb")]
            (None, None, [main]) => Parts::on(device(main)?),
            #[cfg(feature = "rocksdb")]
            (None, None, [main, db]) => Parts::on(device(main)?).db_device(device(db)?),
            _ => unreachable!("a key-value store that is not simulated has its device"),
        };
        Ok(own.add_to(parts))
    }

    pub(crate) fn main(&self) -> &Arc<SimDevice> {
        &self.devices[0]
    }

    /// One of the devices. With only one, it takes nothing from `rng`.
    pub(crate) fn any_device(&self, rng: &mut Rng) -> &SimDevice {
        self.devices.get(1).filter(|_| rng.bool()).unwrap_or(self.main())
    }

    pub(crate) fn simulated_kv(&self) -> Option<&SimulatedKv> {
        self.kv.as_ref()
    }

    pub(crate) fn power(&self) -> Power {
        self.main().power()
    }

    /// The counters of the work that the latest cut fell in.
    pub(crate) fn take_interrupted(&self) -> BTreeSet<&'static str> {
        self.taps.iter().flat_map(|tap| tap.take_interrupted()).collect()
    }

    /// Has one kind of call fail now and then, and says which.
    pub(crate) fn inject_faults(&self, rng: &mut Rng) -> String {
        if let Some(kv) = self.simulated_kv().filter(|_| rng.bool()) {
            let access = pick(rng, &[Access::Get, Access::Scan, Access::Submit, Access::Sync]);
            kv.inject_faults(access, FAULT_RATE, rng.fork());
            return format!("inject key-value faults: {access:?}");
        }
        let fault =
            pick(rng, &[Fault::Read, Fault::Write, Fault::NoSpace, Fault::Flush, Fault::Short]);
        // A short transfer is carried on, and so excuses no error.
        *self.faults_before.lock() = (fault != Fault::Short).then(|| self.device_faults());
        let rate = if fault == Fault::Short { 0.5 } else { FAULT_RATE };
        self.any_device(rng).set_fault_rate(fault, rate);
        format!("inject device faults: {fault:?}")
    }

    fn device_faults(&self) -> u64 {
        self.devices.iter().map(|device| device.faults_injected()).sum()
    }

    /// The injected errors since the last restart.
    pub(crate) fn errors(&self) -> u64 {
        let in_devices = self.faults_before.lock().map(|before| self.device_faults() - before);
        in_devices.unwrap_or(0) + self.simulated_kv().map_or(0, SimulatedKv::errors)
    }

    /// Whether the store has had a reason to fail since the last restart.
    pub(crate) fn is_troubled(&self) -> bool {
        !self.power().is_on() || self.errors() > 0
    }

    /// Cancels the cut and the faults that are still to come. Says whether none came.
    pub(crate) fn disarm(&self) -> bool {
        self.power().cut_after(u64::MAX);
        self.devices.iter().for_each(|device| device.clear_faults());
        self.simulated_kv().inspect(|kv| kv.cancel_faults());
        !self.is_troubled()
    }

    /// The store must have been dropped.
    pub(crate) fn restart(&self, crash: Crash, seed: u64) {
        self.disarm();
        *self.faults_before.lock() = None;
        for device in &self.devices {
            match crash {
                Crash::PowerCut => device.power_cycle(),
                Crash::Kill | Crash::KillWithBuffers => device.restart_process(),
            }
        }
        if let Some(kv) = self.simulated_kv() {
            kv.forget_errors();
            if crash != Crash::Kill {
                kv.lose_unsynced(seed);
            }
        }
    }
}
