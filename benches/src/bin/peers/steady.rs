//! The load of an application: values of many sizes, which are read and replaced.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};
use bytes::Bytes;
use fastrand::Rng;

use crate::engines::Engine;
use crate::values::{Key, Values};

const KEYS: u64 = 40_000;
const SHORTEST: f64 = 100.0;
const FILL_BATCH: usize = 500;

pub(crate) struct Population<'a> {
    values: &'a Values,
    longest: usize,
    /// The length of each key's last value.
    lengths: Vec<AtomicU64>,
}

impl<'a> Population<'a> {
    /// Gives every key its first value.
    pub(crate) fn fill(engine: &dyn Engine, values: &'a Values, longest: usize) -> Result<Self> {
        let this = Self { values, longest, lengths: (0..KEYS).map(|_| 0.into()).collect() };
        let mut rng = Rng::with_seed(1);
        let all: Vec<_> = (0..KEYS).map(|key| (Key::nth(key), this.draw(key, &mut rng))).collect();
        all.chunks(FILL_BATCH).try_for_each(|batch| engine.put(batch))?;
        Ok(this)
    }

    /// Reads a value or replaces it by one of a new length, and returns the bytes that it wrote.
    pub(crate) fn call(&self, engine: &dyn Engine, nth: u64) -> Result<u64> {
        let mut rng = Rng::with_seed(nth);
        // Half of the calls go to an eighth of the keys.
        let key = (rng.f64().powi(3) * KEYS as f64) as u64;
        if rng.bool() {
            let value = self.draw(key, &mut rng);
            let len = value.len() as u64;
            return engine.replace(Key::nth(key), value).map(|()| len);
        }
        let mut is_right = false;
        engine.get(Key::nth(key), &mut |found| {
            is_right = !found.is_empty() && found == self.value(key, found.len());
        })?;
        ensure!(is_right, "value {key} is not one that was put");
        Ok(0)
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.lengths.iter().map(|len| len.load(Relaxed)).sum()
    }

    /// The key's next value. Lengths are spread evenly on a log scale.
    fn draw(&self, key: u64, rng: &mut Rng) -> Bytes {
        let len = (SHORTEST * (self.longest as f64 / SHORTEST).powf(rng.f64())) as usize;
        self.lengths[key as usize].store(len as u64, Relaxed);
        self.value(key, len)
    }

    /// It follows from the key and the length, so a reader can check it whoever wrote last.
    fn value(&self, key: u64, len: usize) -> Bytes {
        self.values.nth(len as u64 * KEYS + key, len)
    }
}
