use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::{FileDevice, FileOptions};
use bluestore::kvstore::{self, Batch, KvStore, MergeRouter, Prefix, RocksKv, RocksOptions, Rows};
use bluestore::{Options, Parts, Store, merge_router};
use bluestore_crash::{History, ObjectOp, Op, Step, Workload, transaction};
use parking_lot::RwLock;
use rstest::rstest;

use super::{mkfs_options, next};
use crate::write;

/// RocksDB, whose syncs wait while the gate is held.
struct Gated {
    rocks: RocksKv,
    gate: RwLock<()>,
}

impl KvStore for Gated {
    fn router(&self) -> &MergeRouter {
        self.rocks.router()
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> kvstore::Result<Option<Vec<u8>>> {
        self.rocks.get(prefix, key)
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        self.rocks.scan(prefix, first, end)
    }

    fn submit(&self, batch: &Batch) -> kvstore::Result<()> {
        self.rocks.submit(batch)
    }

    fn sync(&self) -> kvstore::Result<()> {
        drop(self.gate.read());
        self.rocks.sync()
    }
}

/// With its log in both commit modes: a journal must cope with any prefix of what it applied.
fn mount(path: &Path) -> Result<(Store, Arc<Gated>)> {
    let device = FileDevice::open(path.join("block"), &FileOptions::default())?;
    let rocks = RocksKv::open(path.join("db"), merge_router(), &RocksOptions::default())?;
    let (kv, mut options) = (Arc::new(Gated { rocks, gate: RwLock::new(()) }), Options::default());
    options.engine.sync_submit = true;
    options.prefer_deferred_size = Some(16 << 10);
    Ok((Store::mount_on(Parts::new(Arc::new(device), kv.clone()), &options)?, kv))
}

/// Copies a store, and returns the newest log of the copy.
fn copy(from: &Path, to: &Path) -> Result<PathBuf> {
    fs::create_dir(to.join("db"))?;
    let mut logs = Vec::new();
    for entry in fs::read_dir(from.join("db"))? {
        let (entry, db) = (entry?, to.join("db"));
        let copy = db.join(entry.file_name());
        fs::copy(entry.path(), &copy)?;
        logs.extend(copy.extension().is_some_and(|end| end == "log").then_some(copy));
    }
    fs::copy(from.join("block"), to.join("block"))?;
    logs.into_iter().max().context("a log")
}

#[rstest]
fn a_log_cut_anywhere_after_its_last_sync_leaves_a_prefix(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    const CUTS: u64 = 16;
    let [live, before, image] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let [block, db] = ["block", "db"].map(|name| live.path().join(name));
    FileDevice::create_file(&block, 8 << 20)?;
    let device = Arc::new(FileDevice::open(&block, &FileOptions::default())?);
    let rocks = Arc::new(RocksKv::create(db, merge_router(), &RocksOptions::default())?);
    Store::mkfs_on(Parts::new(device, rocks), &mkfs_options(commit, 4 << 20))?;
    let (store, kv) = mount(live.path())?;
    let (mut workload, mut history) = (Workload::new(9), History::default());
    for _ in 0..20 {
        let (_, collection, ops) = next(&mut workload, &mut history);
        drop(store.submit(collection, &transaction(&ops))?);
    }
    store.drain()?;
    history.acknowledge_all();
    kv.sync()?;
    let synced = copy(live.path(), before.path())?.metadata()?.len();

    // Deferred writes only, which `sync_submit` hands to RocksDB without waiting for a sync.
    let gate = kv.gate.write();
    for round in 0..12 {
        let mut ops = vec![write("o", u64::from(round) * 3000, round, 5000)];
        match round {
            0 => ops.insert(0, Op::CreateCollection),
            6 => ops.push(Op::Object("o", ObjectOp::Rename("p"))),
            _ => {}
        }
        let handle = store.submit("tail", &transaction(&ops))?;
        let ticket = history.record(&["tail"], history.model().after(&Step::Submit("tail", ops))?);
        if commit == Journal {
            handle.wait()?;
            history.acknowledge(ticket);
        }
    }
    if commit == Journal {
        store.drain()?;
    }
    // The kernel has written the log out, and the store has not been told.
    kv.rocks.sync()?;
    let written = copy(live.path(), image.path())?.metadata()?.len();
    drop(gate);
    assert!(written > synced + 12 * 5000, "the log grew from {synced} to only {written} bytes");

    let mut losses = Vec::new();
    for cut in 0..=CUTS {
        let crashed = tempfile::tempdir()?;
        let log = File::options().write(true).open(copy(image.path(), crashed.path())?)?;
        log.set_len(synced + (written - synced) * cut / CUTS)?;
        losses.push(history.clone().check(&mut mount(crashed.path())?.0)?);
    }
    assert!(losses.is_sorted_by(|shorter, longer| shorter >= longer), "{losses:?}");
    assert_eq!((losses[0], losses[CUTS as usize]), (if commit == Journal { 0 } else { 12 }, 0));
    Ok(())
}
