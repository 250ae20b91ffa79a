//! One workload on one new store. It has the process to itself, so all that costs is its own.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Result, ensure};
use bluestore_benches::{disk, interrupt, memory};
use bluestore_cost::Cost;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::engines::{Engine, Kind};
use crate::rows::{PATCHED, Row, Work};
use crate::steady::Population;
use crate::values::{Key, Values};

/// A trial ends early once it has put this much.
const MAX_PUT: u64 = 2 << 30;
const HOT_BYTES: u64 = 64 << 20;
const COLD_BYTES: u64 = 256 << 20;
/// More would only make the files take long to set up.
const MAX_KEYS: u64 = 16_384;
const WARMING_PASSES: u64 = 3;
/// A prime, so that its multiples visit each of a number of keys once, out of order.
const STRIDE: u64 = 1_000_003;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Figure {
    pub(crate) ops_per_s: f64,
    /// Of a call, which may be many operations.
    pub(crate) p99_us: f64,
    pub(crate) cpu_us_per_op: f64,
    pub(crate) context_switches_per_op: f64,
    pub(crate) allocations_per_op: f64,
    /// How far the resident size rose from before the store was opened.
    pub(crate) peak_memory_mib: f64,
    /// All that reached the disk until the store was closed, for each byte of the user's.
    pub(crate) disk_bytes_per_user_byte: Option<f64>,
    /// What the store's files take when the time is up, for each byte of its values.
    pub(crate) file_bytes_per_live_byte: Option<f64>,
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
        let before = memory::peak_bytes(process::id())?;
        let figure = self.measure()?;
        let risen = memory::peak_bytes(process::id())?.saturating_sub(before);
        Ok(Figure { peak_memory_mib: risen as f64 / f64::from(1 << 20), ..figure })
    }

    fn measure(&self) -> Result<Figure> {
        let (Row { work, size, .. }, mut engine) = (self.row, self.open()?);
        let keys_in = |bytes: u64| (bytes / size as u64).min(MAX_KEYS);
        match work {
            Work::Put { batch } => {
                let bytes = batch * size as u64;
                self.time_writes(engine, MAX_PUT / bytes, None, |engine, nth| {
                    self.put(engine, nth * batch..(nth + 1) * batch, size).map(|()| bytes)
                })
            }
            Work::Patch => {
                let keys = HOT_BYTES / PATCHED as u64;
                self.fill(&*engine, keys, PATCHED)?;
                self.time_writes(engine, MAX_PUT / PATCHED as u64, None, |engine, nth| {
                    let (key, offset) =
                        (Key::nth(nth * STRIDE % keys), fastrand::usize(..PATCHED / size) * size);
                    engine.patch(key, offset, self.values.nth(nth, size)).map(|()| size as u64)
                })
            }
            Work::Steady => {
                let population = Population::fill(&*engine, self.values, size)?;
                self.time_writes(engine, u64::MAX, Some(&population), |engine, nth| {
                    population.call(engine, nth)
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
        self.time(most, |nth| self.get(engine, nth * STRIDE % keys))
    }

    /// Each call of `write` returns how many of the user's bytes it wrote.
    fn time_writes(
        &self,
        engine: Box<dyn Engine>,
        most: u64,
        population: Option<&Population<'_>>,
        write: impl Fn(&dyn Engine, u64) -> Result<u64> + Sync,
    ) -> Result<Figure> {
        disk::settle(self.folder)?;
        let (before, user_bytes) = (disk::bytes_written(self.folder), AtomicU64::new(0));
        let mut figure = self.time(most, |nth| {
            user_bytes.fetch_add(write(&*engine, nth)?, Ordering::Relaxed);
            Ok(())
        })?;
        if let Some(population) = population {
            let taken = disk::bytes_taken(self.folder)?;
            figure.file_bytes_per_live_byte = Some(taken as f64 / population.live_bytes() as f64);
        }
        drop(engine);
        disk::settle(self.folder)?;
        let written = disk::bytes_written(self.folder).zip(before).map(|(now, then)| now - then);
        figure.disk_bytes_per_user_byte =
            written.map(|bytes| bytes as f64 / user_bytes.into_inner() as f64);
        Ok(figure)
    }

    /// Has the callers make numbered calls until `most` are made or the time is up.
    fn time(&self, most: u64, call: impl Fn(u64) -> Result<()> + Sync) -> Result<Figure> {
        let (next, before, start) = (AtomicU64::new(0), Cost::so_far(), Instant::now());
        let caller = || {
            let (mut nanos, mut last) = (Histogram::<u64>::new(2)?, start.elapsed());
            while last < self.time
                && let nth = next.fetch_add(1, Ordering::Relaxed)
                && nth < most
            {
                interrupt::check()?;
                call(nth)?;
                let now = start.elapsed();
                nanos.record((now - last).as_nanos() as u64)?;
                last = now;
            }
            anyhow::Ok(nanos)
        };
        let nanos: Histogram<u64> = thread::scope(|scope| {
            let callers: Vec<_> = (0..self.row.callers).map(|_| scope.spawn(caller)).collect();
            callers
                .into_iter()
                .map(|one| one.join().expect("a caller does not panic"))
                .sum::<Result<_>>()
        })?;
        let (elapsed, cost) = (start.elapsed(), Cost::so_far() - before);
        let batch = if let Work::Put { batch } = self.row.work { batch } else { 1 };
        let ops = (nanos.len() * batch) as f64;
        Ok(Figure {
            ops_per_s: ops / elapsed.as_secs_f64(),
            p99_us: nanos.value_at_quantile(0.99) as f64 / 1e3,
            cpu_us_per_op: cost.cpu.as_secs_f64() * 1e6 / ops,
            context_switches_per_op: cost.context_switches as f64 / ops,
            allocations_per_op: cost.allocations as f64 / ops,
            ..Figure::default()
        })
    }
}
