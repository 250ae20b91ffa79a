//! Power cuts under the whole stack: RocksDB in BlueFS, on simulated devices.

use std::sync::Arc;

use anyhow::Result;
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::SimDevice;
use bluestore::{ErrorKind, Options, Parts, Store};
use rstest::rstest;

use super::mkfs_options;

struct Devices {
    main: Arc<SimDevice>,
    db: Option<Arc<SimDevice>>,
}

impl Devices {
    fn new(with_db_device: bool, seed: u64) -> Self {
        let db = with_db_device.then(|| Arc::new(SimDevice::new(15 << 20, seed)));
        Self { main: Arc::new(SimDevice::new(48 << 20, seed)), db }
    }

    fn each(&self) -> impl Iterator<Item = &Arc<SimDevice>> {
        self.db.iter().chain([&self.main])
    }

    fn parts(&self) -> Parts {
        self.db.iter().fold(Parts::on(self.main.clone()), |parts, db| parts.db_device(db.clone()))
    }

    fn mkfs(&self, commit: CommitMode) -> bluestore::Result<()> {
        Store::mkfs_on(self.parts(), &mkfs_options(commit, 256 << 10))
    }

    fn mount(&self) -> bluestore::Result<Store> {
        Store::mount_on(self.parts(), &Options::default())
    }
}

#[cfg(feature = "rocksdb")]
#[rstest]
fn no_cut_loses_what_was_acknowledged(
    #[values((Journal, 0), (KvLog, 100))] (commit, first_seed): (CommitMode, u64),
) -> Result<()> {
    let harness = crate::harness(commit).kv(bluestore_crash::KvKind::RocksDb);
    let events = [
        "cuts_in_rocksdb_flush",
        "cuts_in_rocksdb_compaction",
        "cuts_in_log_compaction",
        "cuts_on_db_device",
        "crashes_in_recovery",
        "injected_errors",
    ];
    Ok(crate::try_until_counted(4, &events, |nth| harness.cut_at_random(first_seed + nth, 50))?)
}

#[cfg(feature = "rocksdb")]
#[rstest]
fn a_full_store_refuses_cleanly_and_can_always_be_emptied(
    #[values((Journal, 0), (KvLog, 100))] (commit, first_seed): (CommitMode, u64),
) -> Result<()> {
    let harness = crate::harness(commit).kv(bluestore_crash::KvKind::RocksDb);
    let events = ["no_space", "inline_moved_in", "snapshots_expired"];
    Ok(crate::try_until_counted(3, &events, |nth| harness.cut_when_full(first_seed + nth, 3))?)
}

#[rstest]
fn a_cut_mkfs_leaves_a_store_or_devices_that_take_a_new_one(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values((false, 0), (true, 0), (true, 1))] (with_db_device, victim): (bool, usize),
) -> Result<()> {
    for steps in 0.. {
        let devices = Devices::new(with_db_device, steps);
        devices.each().nth(victim).unwrap().power().cut_after(steps);
        let made = devices.mkfs(commit).is_ok();
        devices.each().for_each(|device| device.power_cycle());
        if let Err(error) = devices.mount() {
            assert!(!made && matches!(error.kind(), ErrorKind::NoLabel), "{steps}: {error}");
            devices.mkfs(commit)?;
        }
        assert!(devices.mount()?.repair(bluestore::Depth::Deep)?.is_clean());
        if made {
            assert!(steps > 5);
            break;
        }
    }
    Ok(())
}
