//! A bounded sample of one thread's writes, to read back afterwards.

use anyhow::{Result, ensure};
use bluestore::Store;
use fastrand::Rng;

use super::content::{Content, Place};
use super::scratch::{Scratch, name_of};

const MAX_WRITES: u64 = 1024;
const MAX_BYTES: u64 = 64 << 20;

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

        let outcome = Scratch::with(&store, 1, |scratch| {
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
