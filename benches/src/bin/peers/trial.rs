//! One workload on one new store.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bluestore_benches::interrupt;
use serde::Serialize;

use crate::engines::{Engine, Kind};
use crate::rows::{PATCHED, Row, Work};
use crate::values::{Key, Values};
use bluestore_benches::disk;

/// A trial ends early once it has put this much.
const MAX_PUT: u64 = 2 << 30;
const HOT_BYTES: u64 = 64 << 20;
const COLD_BYTES: u64 = 256 << 20;
/// More would only make the files take long to set up.
const MAX_KEYS: u64 = 16_384;
const WARMING_PASSES: u64 = 3;
/// A prime, so that its multiples visit each of a number of keys once, out of order.
const STRIDE: u64 = 1_000_003;

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Figure {
    pub(crate) ops_per_s: f64,
    /// All that reached the disk until the store was closed, for each byte of the user's.
    pub(crate) disk_bytes_per_user_byte: Option<f64>,
}

pub(crate) struct Trial<'a> {
    pub(crate) row: Row,
    pub(crate) kind: Kind,
    pub(crate) folder: &'a Path,
    pub(crate) options: &'a [String],
    pub(crate) values: &'a Values,
    pub(crate) time: Duration,
}

impl Trial<'_> {
    pub(crate) fn run(&self) -> Result<Figure> {
        let (Row { work, size, .. }, mut engine) = (self.row, self.open()?);
        let keys_in = |bytes: u64| (bytes / size as u64).min(MAX_KEYS);
        match work {
            Work::Put { batch } => {
                self.time_writes(engine, MAX_PUT / size as u64 / batch, batch, |engine, nth| {
                    self.put(engine, nth * batch..(nth + 1) * batch, size)
                })
            }
            Work::Patch => {
                let keys = HOT_BYTES / PATCHED as u64;
                self.fill(&*engine, keys, PATCHED)?;
                self.time_writes(engine, MAX_PUT / PATCHED as u64, 1, |engine, nth| {
                    let offset = fastrand::usize(..PATCHED / size) * size;
                    engine.patch(Key::nth(nth * STRIDE % keys), offset, self.values.nth(nth, size))
                })
            }
            Work::HotRead => {
                let keys = keys_in(HOT_BYTES);
                self.fill(&*engine, keys, size)?;
                (0..WARMING_PASSES * keys).try_for_each(|nth| self.get(&*engine, nth % keys))?;
                self.time_reads(&*engine, u64::MAX, keys)
            }
            Work::ColdRead => {
                let keys = keys_in(COLD_BYTES);
                self.fill(&*engine, keys, size)?;
                // The first open may replay a log into memory, and write that out.
                for _ in 0..2 {
                    drop(engine);
                    engine = self.open()?;
                }
                disk::settle(self.folder)?;
                disk::uncache(self.folder)?;
                self.time_reads(&*engine, keys, keys)
            }
        }
    }

    fn open(&self) -> Result<Box<dyn Engine>> {
        self.kind.open(self.folder, self.options)
    }

    fn put(&self, engine: &dyn Engine, keys: std::ops::Range<u64>, size: usize) -> Result<()> {
        engine.put(&keys.map(|nth| (Key::nth(nth), self.values.nth(nth, size))).collect::<Vec<_>>())
    }

    /// Reads a value and compares all of it, so that no engine gains by never touching it.
    fn get(&self, engine: &dyn Engine, nth: u64) -> Result<()> {
        let mut is_right = false;
        engine.get(Key::nth(nth), &mut |found| {
            is_right = found == self.values.nth(nth, self.row.size);
        })?;
        ensure!(is_right, "value {nth} is not as it was put");
        Ok(())
    }

    fn fill(&self, engine: &dyn Engine, keys: u64, size: usize) -> Result<()> {
        let batch = ((16 << 20) / size).min(4096);
        for first in (0..keys).step_by(batch) {
            self.put(engine, first..keys.min(first + batch as u64), size)?;
        }
        disk::settle(self.folder)
    }

    fn time_reads(&self, engine: &dyn Engine, most: u64, keys: u64) -> Result<Figure> {
        let (_, ops_per_s) = self.time(most, |nth| self.get(engine, nth * STRIDE % keys))?;
        Ok(Figure { ops_per_s, disk_bytes_per_user_byte: None })
    }

    /// Each call of `write` is `batch` operations.
    fn time_writes(
        &self,
        engine: Box<dyn Engine>,
        most: u64,
        batch: u64,
        write: impl Fn(&dyn Engine, u64) -> Result<()> + Sync,
    ) -> Result<Figure> {
        disk::settle(self.folder)?;
        let before = disk::bytes_written(self.folder);
        let (calls, rate) = self.time(most, |nth| write(&*engine, nth))?;
        drop(engine);
        disk::settle(self.folder)?;
        let written = disk::bytes_written(self.folder).zip(before).map(|(now, then)| now - then);
        let user_bytes = (calls * batch * self.row.size as u64) as f64;
        Ok(Figure {
            ops_per_s: rate * batch as f64,
            disk_bytes_per_user_byte: written.map(|bytes| bytes as f64 / user_bytes),
        })
    }

    /// Has the callers make numbered calls until `most` are made or the time is up. Returns how
    /// many they made, and how many a second.
    fn time(&self, most: u64, call: impl Fn(u64) -> Result<()> + Sync) -> Result<(u64, f64)> {
        let (next, start) = (AtomicU64::new(0), Instant::now());
        let caller = || {
            while start.elapsed() < self.time
                && let nth = next.fetch_add(1, Ordering::Relaxed)
                && nth < most
            {
                interrupt::check()?;
                call(nth)?;
            }
            anyhow::Ok(())
        };
        thread::scope(|scope| {
            let callers: Vec<_> = (0..self.row.callers).map(|_| scope.spawn(caller)).collect();
            callers.into_iter().try_for_each(|one| one.join().expect("a caller does not panic"))
        })?;
        let calls = next.into_inner().min(most);
        Ok((calls, calls as f64 / start.elapsed().as_secs_f64()))
    }
}
