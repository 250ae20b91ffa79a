//! A store for tests that need nothing below it, so that they can run on any kind.
//!
//! It is simulated, unless `STORE_ON` is `file` or `loop`. Then it is a whole store, with real
//! RocksDB, on a sparse file or a loop device.

use std::fs::File;
use std::path::{Path, PathBuf};

use bluestore::blockdev::conformance::LoopDevice;
use bluestore::{CommitMode, Store};
use tempfile::TempDir;

use crate::rig::*;

/// What a whole store needs besides the room for its data.
const FOR_METADATA: u64 = 32 * MIB;

pub(crate) enum AnyRig {
    Simulated(Rig),
    Whole { path: PathBuf, _disk: Option<LoopDevice>, _folder: TempDir },
}

impl AnyRig {
    pub(crate) fn new(size: u64) -> Self {
        Self::with(size, CommitMode::default(), BLOCK)
    }

    pub(crate) fn with(size: u64, commit: CommitMode, unit: u64) -> Self {
        let on_loop = match std::env::var("STORE_ON").ok().as_deref() {
            None => return Self::Simulated(Rig::with(size, commit, unit)),
            Some("file") => false,
            Some("loop") => true,
            Some(other) => panic!("STORE_ON is `file` or `loop`, not `{other}`"),
        };
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("image");
        File::create_new(&file).unwrap().set_len(size + FOR_METADATA).unwrap();
        let disk = on_loop.then(|| LoopDevice::attach(&file, 512).unwrap()).flatten();
        let path = disk.as_ref().map_or(file, |disk| Path::to_owned(disk.path()));
        Store::mkfs(&path, bluestore::Backing::InPlace, &mkfs_options(commit, unit)).unwrap();
        Self::Whole { path, _disk: disk, _folder: folder }
    }

    pub(crate) fn mount(&self, settings: Settings<'_>) -> Store {
        match self {
            Self::Simulated(rig) => rig.mount(settings),
            Self::Whole { path, .. } => {
                // A loop device may say that it spins, and would then defer small writes.
                let settings = [&[("prefer_deferred_size", "0")], settings].concat();
                Store::mount(path, &options(&settings)).unwrap()
            }
        }
    }

    /// The first mount, which creates [`C`].
    pub(crate) fn start(&self, settings: Settings<'_>) -> Store {
        with_collection(self.mount(settings))
    }

    /// Asserts that the store holds no object, and nothing of one.
    #[track_caller]
    pub(crate) fn assert_empty(&self, store: &mut Store) {
        match self {
            Self::Simulated(rig) => rig.assert_empty(store),
            Self::Whole { .. } => assert_no_objects(store),
        }
    }
}

/// A started store. It keeps its device until it is dropped.
pub(crate) fn store() -> Store {
    AnyRig::new(16 * MIB).start(&[])
}
