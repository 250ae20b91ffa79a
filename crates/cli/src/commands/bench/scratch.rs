//! The run's own collections: made, filled and removed.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use bluestore::{Commit, Escaped, Query, Store, Transaction};

use super::content::{Content, Place};
use super::plan::Plan;
use super::stop::Stop;
use crate::console::progress;

const PREFILL_DEPTH: usize = 8;

pub(super) struct Scratch<'a> {
    store: &'a Store,
    /// Only those that this run created: creating one that exists fails.
    collections: Vec<String>,
}

/// An object's name. The order of names is not that of numbers, as with Ceph's hashed keys; new
/// objects would otherwise all land at the cheap end of the key-value store.
pub(super) fn name_of(object: u64) -> [u8; 16] {
    let scattered = object.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|digit| b"0123456789abcdef"[(scattered >> (60 - 4 * digit)) as usize & 15])
}

impl<'a> Scratch<'a> {
    /// Makes the collections, runs `work`, and removes them whether or not it fails.
    pub(super) fn with<T>(
        store: &'a Store,
        collections: u64,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let prefix = format!("bench-{:08x}", fastrand::u32(..));
        let mut scratch = Self { store, collections: Vec::new() };
        let outcome = scratch.create(&prefix, collections).and_then(|()| work(&scratch));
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

    pub(super) fn index_of(&self, object: u64) -> usize {
        (object % self.collections.len() as u64) as usize
    }

    pub(super) fn collection_of(&self, object: u64) -> &str {
        &self.collections[self.index_of(object)]
    }

    pub(super) fn describe(&self, Place { object, offset }: Place) -> String {
        format!(
            "{}/{} at byte {offset}",
            self.collection_of(object),
            Escaped::new(&name_of(object))
        )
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
        let _spinner = progress::spinner("Cleaning up");
        for collection in &self.collections {
            let mut next = Some(Query::all());
            while let Some(query) = next {
                let page = self.store.list(collection, &query)?;
                let mut removal = Transaction::new();
                for name in &page.items {
                    removal.remove(name);
                }
                self.store.commit(collection, &removal)?;
                next = page.next;
            }
            self.store.commit(collection, Transaction::new().remove_collection())?;
        }
        Ok(())
    }
}
