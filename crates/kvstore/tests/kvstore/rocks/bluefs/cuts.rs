//! Power cuts. The seeds fix the work and the cuts, but not the timing of RocksDB's threads.

use std::ops::RangeInclusive;
use std::thread;

use bluestore_kvstore::bluefs::BlueFs;
use bluestore_kvstore::{Batch, KvStore, Prefix, Result, RocksKv};
use rstest::rstest;

use super::rig::{MIB, Rig};
use crate::{SUMS, numbered, unbroken_count};

/// Holds a few large rows that are overwritten in turn, which fill memtables and not the device.
const BULK: Prefix = Prefix::new(b'B');
const BULK_ROWS: u32 = 8;

fn batch(n: u32, len: usize) -> Batch {
    let mut batch = numbered(n, 1);
    batch.set(BULK, &(n % BULK_ROWS).to_be_bytes(), &n.to_be_bytes().repeat(len / 4 + 1));
    batch.merge(SUMS, b"batches", &1i64.to_le_bytes());
    batch
}

/// How many batches `kv` holds. Panics unless it holds each of them whole, and once.
fn count(kv: &RocksKv) -> u32 {
    let count = unbroken_count(kv);
    let sum = kv.get(SUMS, b"batches").unwrap().unwrap_or(vec![0; 8]);
    assert_eq!(sum, i64::from(count).to_le_bytes());
    for n in count.saturating_sub(BULK_ROWS)..count {
        let row = kv.get(BULK, &(n % BULK_ROWS).to_be_bytes()).unwrap().unwrap();
        assert!(row == n.to_be_bytes().repeat(row.len() / 4), "batch {n} is not whole");
    }
    count
}

struct Run {
    rig: Rig,
    rng: fastrand::Rng,
    synced: u32,
    begun: u32,
}

impl Run {
    fn allowed(&self) -> RangeInclusive<u32> {
        self.synced..=self.begun
    }

    /// Opens the store, writes, and closes it, unless the power fails first.
    fn work(&mut self, fs: &BlueFs) -> Result<()> {
        let kv = self.rig.open(fs)?;
        for _ in 0..self.rng.u32(..300) {
            let len = if self.rng.u8(..10) == 0 { 250_000 } else { self.rng.usize(..3000) };
            self.begun += 1;
            kv.submit(&batch(self.begun - 1, len))?;
            match self.rng.u8(..100) {
                0..2 => kv.flush()?,
                2..20 => kv.sync()?,
                _ => continue,
            }
            self.synced = self.begun;
        }
        Ok(())
    }
}

/// Returns how often BlueFS compacted its log.
fn survive_cuts(wal: bool, seed: u64) -> u64 {
    // Room for rounds in which no compaction gets its turn.
    let (rig, rng) = (Rig::new(wal, seed, 32 * MIB), fastrand::Rng::with_seed(seed));
    drop(rig.create(&rig.mount()));
    let (mut run, mut log_compactions) = (Run { rig, rng, synced: 0, begun: 0 }, 0);
    for round in 0..8 {
        let (fs, power) = (run.rig.mount(), run.rig.device().power());
        let most_steps = if run.rng.u8(..4) == 0 { 40 } else { 500 };
        power.cut_after(run.rng.u64(..most_steps));
        if let Err(error) = run.work(&fs) {
            assert!(!power.is_on(), "seed {seed}, round {round}: {error}");
        }
        log_compactions += fs.usage().log_compactions;
        run.rig.crash(fs);

        let found = count(&run.rig.open_read_only(&run.rig.mount()).unwrap());
        let allowed = run.allowed();
        assert!(allowed.contains(&found), "seed {seed}, round {round}: {found} of {allowed:?}");
        (run.synced, run.begun) = (found, found);
    }
    let kv = run.rig.open(&run.rig.mount()).unwrap();
    kv.compact().unwrap();
    assert_eq!(count(&kv), run.synced);
    log_compactions
}

/// Set `SEEDS` for a longer run.
#[rstest]
fn a_prefix_of_the_batches_survives_with_all_that_were_synced(#[values(true, false)] wal: bool) {
    let seeds = std::env::var("SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    let mut log_compactions = 0;
    // Side by side, since each spends most of its time in RocksDB's pause after a failure.
    for group in Vec::from_iter(0..seeds).chunks(6) {
        thread::scope(|scope| {
            let spawn = |&seed| scope.spawn(move || survive_cuts(wal, seed));
            let runs: Vec<_> = group.iter().map(spawn).collect();
            log_compactions += runs.into_iter().map(|run| run.join().unwrap()).sum::<u64>();
        });
    }
    assert!(log_compactions > 0);
}
