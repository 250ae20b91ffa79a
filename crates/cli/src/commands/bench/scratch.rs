//! The run's own collections: made, filled, checked and removed.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use bluestore::{Commit, Escaped, Store, Transaction};
use bluestore_workload::{Target, name_of};
use fastrand::Rng;

use super::content::{Content, Place};
use super::plan::{Plan, Stop};
use crate::console::progress;
use crate::names::{Selection, remove_all};

const PREFILL_DEPTH: usize = 8;

pub(super) struct Scratch<'a> {
    store: &'a Store,
    /// Only those that this run created: creating one that exists fails.
    collections: Vec<String>,
}

impl<'a> Scratch<'a> {
    /// Makes the collections, runs `work`, and removes them unless it succeeds and they are to be kept.
    pub(super) fn with<T>(
        store: &'a Store,
        collections: u64,
        keep: bool,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let prefix = format!("bench-{:08x}", fastrand::u32(..));
        let mut scratch = Self { store, collections: Vec::new() };
        let outcome = scratch.create(&prefix, collections).and_then(|()| work(&scratch));
        if keep && outcome.is_ok() {
            return outcome;
        }
        let left = || format!("the collections {prefix}-* could not be removed");
        match (outcome, scratch.remove()) {
            (outcome, Ok(())) => outcome,
            (Ok(_), Err(error)) => Err(error.context(left())),
            (Err(first), Err(_)) => Err(first.context(format!("the run failed, and {}", left()))),
        }
    }

    fn create(&mut self, prefix: &str, count: u64) -> Result<()> {
        for index in 0..count {
            let name = format!("{prefix}-{index}");
            self.store.commit(&name, Transaction::new().create_collection())?;
            self.collections.push(name);
        }
        Ok(())
    }

    pub(super) fn target(&self) -> Result<Target> {
        Ok(Target::new(&self.collections)?)
    }

    pub(super) fn index_of(&self, object: u64) -> usize {
        (object % self.collections.len() as u64) as usize
    }

    pub(super) fn collection_of(&self, object: u64) -> &str {
        &self.collections[self.index_of(object)]
    }

    pub(super) fn describe(&self, Place { object, offset }: Place) -> String {
        let (collection, name) = (self.collection_of(object), name_of(object));
        format!("{collection}/{} at byte {offset}", Escaped::new(&name))
    }

    /// Writes the working set, as version 0.
    pub(super) fn prefill(&self, plan: &Plan, stop: &Stop) -> Result<()> {
        let Plan { objects, object_size, .. } = *plan;
        let content = Content::new(object_size);
        let bar = progress::bytes("Writing the working set", Some(objects * object_size));
        let mut in_flight = VecDeque::<Commit>::new();
        for object in 0..objects {
            ensure!(!stop.is_interrupted(), "interrupted");
            let mut write = Transaction::new();
            write.write(name_of(object), 0, content.make(Place { object, offset: 0 }, 0));
            in_flight.push_back(self.store.submit(self.collection_of(object), &write)?);
            if in_flight.len() == PREFILL_DEPTH {
                in_flight.pop_front().map_or(Ok(()), |oldest| oldest.wait())?;
            }
            bar.inc(object_size);
        }
        Ok(in_flight.iter().try_for_each(Commit::wait)?)
    }

    /// Waits until the store has let go of all written data, so that reads go to the device.
    pub(super) fn settle(&self) -> Result<()> {
        self.store.drain()?;
        // A collection keeps its finished writes in memory for a moment, or until its next one.
        for collection in &self.collections {
            drop(self.store.submit(collection, &Transaction::new())?);
        }
        Ok(self.store.drain()?)
    }

    fn remove(&self) -> Result<()> {
        for collection in &self.collections {
            remove_all(self.store, &Selection::all_of(collection))?;
            self.store.commit(collection, Transaction::new().remove_collection())?;
        }
        Ok(())
    }
}

const MAX_WRITES: u64 = 1024;
const MAX_BYTES: u64 = 64 << 20;

/// A bounded sample of one thread's writes, to read back afterwards.
///
/// Each place falls in one bucket, which keeps one of its places, drawn evenly over the run. A
/// later write to a kept place meets it there, so what is kept is always the last version.
pub(super) struct Sample {
    buckets: Vec<Bucket>,
    rng: Rng,
}

#[derive(Clone, Default)]
struct Bucket {
    seen: u64,
    kept: Option<(Place, u64)>,
}

impl Sample {
    pub(super) fn new(size: u64, threads: u64) -> Self {
        let buckets = ((MAX_BYTES / size).min(MAX_WRITES) / threads).max(1);
        Self { buckets: vec![Bucket::default(); buckets as usize], rng: Rng::new() }
    }

    pub(super) fn note(&mut self, place: Place, version: u64) {
        let index = Rng::with_seed(place.object << 32 ^ place.offset).usize(..self.buckets.len());
        let bucket = &mut self.buckets[index];
        bucket.seen += 1;
        if bucket.kept.is_some_and(|(kept, _)| kept == place) || self.rng.u64(..bucket.seen) == 0 {
            bucket.kept = Some((place, version));
        }
    }

    /// Compares every byte of each kept write, and returns how many writes those were.
    pub(super) fn check(&self, store: &Store, scratch: &Scratch<'_>, size: u64) -> Result<u64> {
        let (content, mut checked) = (Content::new(size), 0);
        for (place, version) in self.buckets.iter().filter_map(|bucket| bucket.kept) {
            let name = name_of(place.object);
            let found =
                store.read(scratch.collection_of(place.object), name, place.offset, size)?;
            ensure!(
                found == content.make(place, version),
                "{} does not hold what was last written there",
                scratch.describe(place)
            );
            checked += 1;
        }
        Ok(checked)
    }
}

#[cfg(test)]
mod tests {
    use bluestore::{MkfsOptions, Options, Transaction};

    use super::*;

    #[test]
    fn a_lost_overwrite_fails_the_check_and_the_collections_still_go() -> Result<()> {
        let folder = tempfile::tempdir()?;
        Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
        let store = Store::mount(&folder, &Options::default())?;

        let outcome = Scratch::with(&store, 1, false, |scratch| {
            let (place, mut sample) = (Place { object: 7, offset: 4096 }, Sample::new(4096, 1));
            let data = Content::new(4096).make(place, 1);
            store.commit(
                scratch.collection_of(7),
                Transaction::new().write(name_of(7), 4096, data),
            )?;
            sample.note(place, 1);
            assert_eq!(sample.check(&store, scratch, 4096)?, 1);
            sample.note(place, 2);
            sample.check(&store, scratch, 4096)
        });
        assert!(outcome.unwrap_err().to_string().contains("at byte 4096 does not hold"));
        assert!(store.collections()?.is_empty());
        Ok(())
    }
}
