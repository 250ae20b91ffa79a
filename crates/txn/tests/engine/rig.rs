use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bluestore_blockdev::sim::{SimDevice, Unflushed};
use bluestore_kvstore::{Int64Array, KvStore, MemKv, MergeRouter, Prefix};
use bluestore_txn::{CommitMode, Engine, Options, Result, Transaction};

pub(crate) const ROWS: Prefix = Prefix::new(b'R');
pub(crate) const SUMS: Prefix = Prefix::new(b'T');
pub(crate) const RING: Range<u64> = 1 << 20..(1 << 20) + (64 << 10);
pub(crate) const MARK: u64 = (2 << 20) - 4096;
pub(crate) const KV_LOG: CommitMode = CommitMode::KvLog;
pub(crate) const JOURNAL: CommitMode = CommitMode::Journal { ring: RING, mark: MARK };

pub(crate) struct Rig {
    pub(crate) device: Arc<SimDevice>,
    pub(crate) kv: Arc<MemKv>,
    pub(crate) commit: CommitMode,
    pub(crate) options: Options,
    released: Arc<Mutex<Vec<Range<u64>>>>,
}

impl Rig {
    /// Background work waits for an hour, so it happens only when a test asks for it.
    pub(crate) fn new(commit: CommitMode) -> Self {
        let device = Arc::new(SimDevice::new(2 << 20, 1));
        let kv = Arc::new(MemKv::new(MergeRouter::new().with(SUMS, Int64Array)));
        let power = device.power();
        kv.set_hook(move |_| power.step().map_err(std::io::Error::other));
        let mut options = Options::default();
        options.max_delay = Duration::from_secs(3600);
        Self { device, kv, commit, options, released: Arc::default() }
    }

    pub(crate) fn try_open(&self) -> Result<Engine> {
        let released = self.released.clone();
        Engine::open(
            self.device.clone(),
            self.kv.clone(),
            self.commit.clone(),
            &self.options,
            move |extents| {
                released.lock().unwrap().extend_from_slice(extents);
                Ok(())
            },
        )
    }

    pub(crate) fn open(&self) -> Engine {
        self.try_open().unwrap()
    }

    /// Cuts the power. The key-value store keeps what `seed` says of its unsynced batches.
    pub(crate) fn crash(&self, engine: Engine, unflushed: Unflushed, seed: u64) {
        self.device.power().cut();
        drop(engine);
        self.device.power_cycle_with(unflushed);
        self.kv.power_cycle(seed);
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.kv.get(ROWS, key.as_bytes()).unwrap().is_some()
    }

    /// How many transactions of [`txn`] the key-value store has, each as often as it was applied.
    pub(crate) fn applied(&self) -> i64 {
        let sum = self.kv.get(SUMS, b"count").unwrap();
        sum.map_or(0, |lane| i64::from_le_bytes(lane.try_into().unwrap()))
    }

    pub(crate) fn deferred_rows(&self) -> usize {
        self.kv.scan(Prefix::new(b'L'), &[], None).count()
    }

    /// The byte that block `number` is filled with.
    pub(crate) fn block(&self, number: u64) -> u8 {
        let block = self.device.peek(number * 4096, 4096).unwrap();
        assert!(block.iter().all(|&byte| byte == block[0]), "block {number} is torn");
        block[0]
    }

    pub(crate) fn released(&self) -> Vec<Range<u64>> {
        self.released.lock().unwrap().clone()
    }
}

pub(crate) fn extent(block: u64) -> Range<u64> {
    block * 4096..(block + 1) * 4096
}

/// Sets a row and counts itself.
pub(crate) fn txn(key: &str) -> Transaction {
    let mut txn = Transaction::new();
    txn.batch_mut().set(ROWS, key.as_bytes(), b"");
    txn.batch_mut().merge(SUMS, b"count", &1i64.to_le_bytes());
    txn
}

pub(crate) fn direct(key: &str, block: u64, fill: u8) -> Transaction {
    let mut txn = txn(key);
    txn.write_direct(block * 4096, vec![fill; 4096].into());
    txn
}

pub(crate) fn deferred(key: &str, block: u64, fill: u8) -> Transaction {
    let mut txn = txn(key);
    txn.write_deferred(block * 4096, vec![fill; 4096].into());
    txn
}

pub(crate) fn counter(engine: &Engine, name: &str) -> u64 {
    engine.metrics().counters[name]
}

pub(crate) fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Gives the engine every chance to do what a test says it must not: another sequencer goes all
/// the way, through each thread, with no background work idling.
pub(crate) fn settle(engine: &Engine) {
    let other = engine.sequencer();
    drop(other.submit(deferred("settle", 200, 1)).unwrap());
    other.drain().unwrap();
}
