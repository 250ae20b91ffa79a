//! Simulated parts for the tests that stage one exact crash.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bluestore::blockdev::sim::{SimDevice, Unflushed};
use bluestore::kvstore::{Access, MemKv};
use bluestore::{
    CommitMode, Depth, MkfsOptions, Options, Parts, Result, Store, Transaction, merge_router,
};

pub(crate) struct Bench {
    pub(crate) device: Arc<SimDevice>,
    pub(crate) kv: Arc<MemKv>,
}

impl Bench {
    pub(crate) fn new(commit: CommitMode) -> Result<Self> {
        let bench = Self::blank();
        bench.mkfs(commit)?;
        bench.mount()?.commit("c", Transaction::new().create_collection())?;
        Ok(bench)
    }

    pub(crate) fn blank() -> Self {
        let device = Arc::new(SimDevice::new(4 << 20, 1));
        Self { device, kv: Arc::new(MemKv::new(merge_router())) }
    }

    pub(crate) fn mkfs(&self, commit: CommitMode) -> Result<()> {
        let mut options = MkfsOptions::default();
        options.commit = commit;
        Store::mkfs_on(self.parts(), &options)
    }

    pub(crate) fn parts(&self) -> Parts {
        Parts::new(self.device.clone(), self.kv.clone())
    }

    /// Background work never starts for its age, so only the test's own calls cause I/O.
    pub(crate) fn mount(&self) -> Result<Store> {
        let mut options = Options::default();
        options.engine.max_delay = Duration::from_secs(3600);
        let mut store = Store::mount_on(self.parts(), &options)?;
        assert_eq!(store.fsck(Depth::Deep)?.findings, []);
        Ok(store)
    }

    pub(crate) fn fail(&self, failing: Option<Access>) {
        let error = || io::Error::other("an injected fault");
        self.kv.set_hook(move |access| if Some(access) == failing { Err(error()) } else { Ok(()) });
    }

    /// Cuts the power of both parts after this many more of their operations.
    pub(crate) fn cut_after(&self, steps: u64) {
        let power = self.device.power();
        power.cut_after(steps);
        self.kv.set_hook(move |_| power.step().map_err(io::Error::other));
    }

    /// Starts both parts again, with some of what they had not made durable.
    pub(crate) fn restart(&self, seed: u64) {
        self.fail(None);
        self.device.power_cycle();
        self.kv.power_cycle(seed);
    }

    /// Cuts the power. The key-value store loses all that it had not synced.
    pub(crate) fn cut(&self, store: Store, fate: Unflushed) {
        self.device.power().cut();
        self.fail(Some(Access::Sync));
        drop(store);
        self.fail(None);
        self.device.power_cycle_with(fate);
        self.kv.power_cycle(KEEPS_NONE);
    }
}

/// A seed for which [`MemKv::power_cycle`] keeps none of a few unsynced batches.
const KEEPS_NONE: u64 = 14;

#[test]
fn a_cut_on_the_bench_loses_every_unsynced_batch() -> anyhow::Result<()> {
    use bluestore::kvstore::{Batch, KvStore, Prefix};

    for unsynced in 1..=10 {
        let (kv, mut batch) = (MemKv::new(merge_router()), Batch::new());
        batch.set(Prefix::new(b'O'), b"key", b"");
        (0..unsynced).try_for_each(|_| kv.submit(&batch))?;
        kv.power_cycle(KEEPS_NONE);
        assert_eq!(kv.get(Prefix::new(b'O'), b"key")?, None);
    }
    Ok(())
}
