//! A store in memory, and what the tests ask of any store.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use bluestore::blockdev::FileDevice;
use bluestore::blockdev::sim::{Hold, SimDevice};
use bluestore::freelist::{BitmapFreelist, Freelist};
use bluestore::kvstore::{Access, Batch, KvStore, MemKv, Prefix, RocksKv, Row};
use bluestore::{
    Backing, Bytes, CommitMode, Depth, MkfsOptions, Options, Parts, Query, Store, Transaction,
};
use parking_lot::{RwLock, RwLockWriteGuard};
use tempfile::TempDir;

pub(crate) use crate::any_rig::{AnyRig, store};
pub(crate) use crate::whole_rig::WholeRig;

pub(crate) type Result<T = (), E = anyhow::Error> = std::result::Result<T, E>;

/// The collection that a started store has.
pub(crate) const C: &str = "c";
pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
pub(crate) const BLOCK: u64 = 4096;

/// Options by name.
pub(crate) type Settings<'a> = &'a [(&'a str, &'a str)];

pub(crate) const NO_CACHE: Settings<'_> = &[("cache_size", "0")];
/// Background work waits until something waits for it.
pub(crate) const LAZY: Settings<'_> =
    &[("max_delay_ms", "3600000"), ("deferred_batch_ops", "65535")];

/// Asserts that a call fails with this kind of error, and gives the error.
macro_rules! fails {
    ($outcome:expr, $kind:pat $(if $guard:expr)?) => {
        match $outcome {
            Err(error) if matches!(error.kind(), $kind $(if $guard)?) => error,
            Err(error) => panic!("expected {}, and got: {error}", stringify!($kind)),
            Ok(_) => panic!("expected {}, and the call succeeded", stringify!($kind)),
        }
    };
}
pub(crate) use fails;

/// A simulated device and a key-value store in memory, with a store made on them.
pub(crate) struct Rig {
    pub(crate) device: Arc<SimDevice>,
    pub(crate) kv: Arc<MemKv>,
    kv_writes: Arc<RwLock<()>>,
}

impl Rig {
    pub(crate) fn new(size: u64) -> Self {
        Self::with(size, CommitMode::default(), BLOCK)
    }

    pub(crate) fn with(size: u64, commit: CommitMode, unit: u64) -> Self {
        Self::on(SimDevice::new(size, 1), &mkfs_options(commit, unit))
    }

    pub(crate) fn on(device: SimDevice, options: &MkfsOptions) -> Self {
        let (power, kv_writes) = (device.power(), Arc::new(RwLock::new(())));
        let (kv, gate) = (Arc::new(MemKv::new(bluestore::merge_router())), kv_writes.clone());
        kv.set_hook(move |access| {
            if matches!(access, Access::Submit | Access::Sync) {
                drop(gate.read());
            }
            if power.is_on() { Ok(()) } else { Err(io::Error::other("the power is off")) }
        });
        let rig = Self { device: Arc::new(device), kv, kv_writes };
        Store::mkfs_on(rig.parts(), options).unwrap();
        rig
    }

    pub(crate) fn parts(&self) -> Parts {
        Parts::new(self.device.clone(), self.kv.clone())
    }

    pub(crate) fn mount(&self, settings: Settings<'_>) -> Store {
        Store::mount_on(self.parts(), &options(settings)).unwrap()
    }

    /// The first mount, which creates [`C`].
    pub(crate) fn start(&self, settings: Settings<'_>) -> Store {
        with_collection(self.mount(settings))
    }

    /// Nothing commits, in either mode, while the result lives.
    pub(crate) fn stall(&self) -> (Hold, RwLockWriteGuard<'_, ()>) {
        (self.device.hold_flushes(), self.kv_writes.write())
    }

    pub(crate) fn rows(&self, prefix: u8) -> Vec<Row> {
        self.kv.scan(Prefix::new(prefix), &[], None).map(|row| row.unwrap()).collect()
    }

    /// Sets or removes a row behind the store's back.
    pub(crate) fn plant(&self, prefix: u8, key: &[u8], value: Option<&[u8]>) {
        let mut batch = Batch::new();
        match value {
            Some(value) => batch.set(Prefix::new(prefix), key, value),
            None => batch.remove(Prefix::new(prefix), key),
        }
        self.kv.submit_sync(&batch).unwrap();
    }

    /// Makes allocated space free, or free space allocated, behind the store's back.
    pub(crate) fn flip_in_freelist(&self, extent: Range<u64>) {
        let mut batch = Batch::new();
        BitmapFreelist::open(&*self.kv).unwrap().allocate(extent, &mut batch).unwrap();
        self.kv.submit_sync(&batch).unwrap();
    }

    /// Asserts that the store holds no object, and nothing of one.
    #[track_caller]
    pub(crate) fn assert_empty(&self, store: &mut Store) {
        assert_no_objects(store);
        for prefix in *b"OUEAMXLZNRPFG" {
            assert_eq!(self.rows(prefix).len(), 0, "rows under {}", char::from(prefix));
        }
    }
}

pub(crate) fn with_collection(store: Store) -> Store {
    store.commit(C, txn().create_collection()).unwrap();
    store
}

pub(crate) fn txn() -> Transaction {
    Transaction::new()
}

pub(crate) fn options(settings: Settings<'_>) -> Options {
    let mut options = Options::default();
    settings.iter().for_each(|(name, value)| options.set(name, value).unwrap());
    options
}

pub(crate) fn mkfs_options(commit: CommitMode, unit: u64) -> MkfsOptions {
    let mut options = MkfsOptions::default();
    (options.commit, options.allocation_unit) = (commit, unit);
    options
}

/// Bytes that do not compress. The fixtures hold some, so they must never change.
pub(crate) fn noise(seed: u64, len: u64) -> Bytes {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = vec![0; len.next_multiple_of(8) as usize];
    for word in bytes.as_chunks_mut().0 {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        *word = state.to_le_bytes();
    }
    Bytes::from(bytes).slice(..len as usize)
}

/// Bytes that compress well, and differ from block to block. The fixtures hold some too.
pub(crate) fn text(seed: u64, len: u64) -> Bytes {
    let lines = (0..).flat_map(|line| format!("{:>255}\n", seed + line).into_bytes());
    lines.take(len as usize).collect()
}

/// `data` with `patch` written over it.
pub(crate) fn patched(data: &[u8], offset: u64, patch: &[u8]) -> Bytes {
    let (mut data, offset) = (data.to_vec(), offset as usize);
    data.resize(data.len().max(offset + patch.len()), 0);
    data[offset..][..patch.len()].copy_from_slice(patch);
    data.into()
}

#[track_caller]
pub(crate) fn assert_holds(store: &Store, name: &str, expected: &[u8]) {
    let found = store.read(C, name, 0, u64::MAX).unwrap();
    assert_eq!(found.len(), expected.len(), "the size of {name}");
    let first_difference = || found.iter().zip(expected).position(|(a, b)| a != b);
    assert!(found == expected, "{name} differs at {:?}", first_difference());
}

/// Asserts that a deep check finds nothing, and counts what `statfs` says.
#[track_caller]
pub(crate) fn assert_clean(store: &mut Store) {
    let report = store.fsck(Depth::Deep).unwrap();
    assert_eq!(report.findings, []);
    let objects = |space: bluestore::Statfs| {
        let compressed = [space.compressed, space.compressed_allocated, space.compressed_original];
        (space.objects, space.allocated, space.stored, compressed, space.total + space.metadata)
    };
    // RocksDB may be compacting, so the metadata's share can differ.
    assert_eq!(objects(report.counted), objects(store.statfs().unwrap()));
}

#[track_caller]
pub(crate) fn assert_no_objects(store: &mut Store) {
    assert_clean(store);
    let space = store.statfs().unwrap();
    assert_eq!((space.objects, space.allocated, space.stored, space.compressed), (0, 0, 0, 0));
}

/// Leaves nothing of [`C`] in flight, so that its reads go to the caches and below.
pub(crate) fn settle(store: &Store) {
    store.drain().unwrap();
    // A transaction lets go of what those before it have finished with.
    store.commit(C, &txn()).unwrap();
}

pub(crate) fn counter(store: &Store, name: &str) -> u64 {
    store.metrics().counters[name]
}

pub(crate) fn allocated(store: &Store) -> u64 {
    store.statfs().unwrap().allocated
}

/// Where on the device a byte of an uncompressed object is; or the blob that holds it.
pub(crate) fn address_of(store: &Store, name: &str, offset: u64) -> u64 {
    let placement = &store.placements(C, name, offset..offset + 1, 1).unwrap()[0];
    placement.physical[0].start + offset % BLOCK
}

pub(crate) fn names(store: &Store, collection: &str) -> Vec<String> {
    let names = Query::all().items(|query| store.list(collection, query));
    names.map(|name| String::from_utf8(name.unwrap()).unwrap()).collect()
}

pub(crate) fn omap_keys(store: &Store, name: &str) -> Vec<String> {
    let entries = Query::all().items(|query| store.omap_list(C, name, query));
    entries.map(|entry| String::from_utf8(entry.unwrap().0).unwrap()).collect()
}

/// Waits for something that the store does by itself. The bound only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !has_happened() {
        assert!(started.elapsed() < Duration::from_secs(120), "it never happened that {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) fn link(device: impl AsRef<Path>) -> Backing {
    Backing::Link(device.as_ref().into())
}

/// A store's `block`, and RocksDB in its `db` as a key-value store of one's own.
pub(crate) fn parts_with_db_folder(folder: impl AsRef<Path>) -> bluestore::Result<Parts> {
    let device = FileDevice::open(folder.as_ref().join("block"), &Default::default())?;
    let (db, router) = (folder.as_ref().join("db"), bluestore::merge_router());
    let open = if db.exists() { RocksKv::open } else { RocksKv::create };
    Ok(Parts::new(Arc::new(device), Arc::new(open(db, router, &Default::default())?)))
}

/// A store as earlier releases laid it out. A mount by its path moves `db` onto the device.
pub(crate) fn store_with_db_folder(size: u64, commit: CommitMode) -> Result<TempDir> {
    let folder = tempfile::tempdir()?;
    FileDevice::create_file(folder.path().join("block"), size)?;
    Store::mkfs_on(parts_with_db_folder(&folder)?, &mkfs_options(commit, BLOCK))?;
    Ok(folder)
}
