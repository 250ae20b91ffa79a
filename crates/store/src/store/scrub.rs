//! Verifying all data, and then repairing all metadata, while the store is in use.

use std::collections::VecDeque;
use std::num::NonZeroU64;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Store;
use super::scrub_metadata::{FilePosition, FileStep};
use crate::counters::Counter;
use crate::format::BLOCK;
use crate::health::Timestamp;
use crate::ranges::{intersection, push_joined, round_outward};
use crate::read::{Call, DataRead};
use crate::{ErrorKind, Pace, Query, Result};

/// The most that one step reads.
const STEP: u64 = 1 << 20;

/// What is reported of an object whose onode is damaged.
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// How often a block is read by itself before it is called damaged.
const ATTEMPTS: u32 = 3;

/// How far a scrub has come. The default is the start. It stays good across mounts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubPosition {
    collection: String,
    object: Vec<u8>,
    offset: u64,
    /// Once its first step has been taken.
    started: Option<Timestamp>,
    /// Once it is past the objects.
    metadata: Option<FilePosition>,
}

/// What one step of a scrub has verified.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scrubbed {
    /// The object's collection.
    pub collection: String,
    /// Its name.
    pub object: Vec<u8>,
    /// The bytes of it that were looked at.
    pub range: Range<u64>,
    /// The parts of those that cannot be read. If the object's own row is damaged, both this and
    /// `range` are `0..u64::MAX`.
    pub damaged: Vec<Range<u64>>,
    /// Whether this is one of RocksDB's files instead. `object` is then its name, and `collection`
    /// is empty.
    pub is_metadata: bool,
}

/// A pass over all data and metadata, in steps of about 1 MiB at most. See [`Store::scrub`].
#[derive(Debug)]
#[must_use = "a scrub does nothing until it is iterated"]
pub struct Scrub<'a> {
    store: &'a Store,
    position: ScrubPosition,
    /// The next names in the position's collection, from its object on.
    names: VecDeque<Vec<u8>>,
    pace: Pace,
}

impl Store {
    /// Reads all data from the device, past the cache, and verifies its checksums. It holds no lock
    /// between its steps, so the store stays in use. Objects that are made or renamed meanwhile may
    /// be missed.
    ///
    /// It ends with the metadata on the device. What is damaged there it rebuilds and writes again,
    /// and counts in `metadata_repairs`. A scrub that comes to its end is recorded for
    /// [`health`](Self::health).
    ///
    /// Damage is not an error: each step lists what it found. After an error, the next step tries
    /// the same again, unless a collection's list of objects is damaged: it leaves the rest of that.
    ///
    /// ```
    /// # use bluestore::{MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("c", Transaction::new().create_collection().write("o", 0, vec![7; 3 << 20]))?;
    ///
    /// let mut scrub = store.scrub().bytes_per_second((100 << 20).try_into()?);
    /// assert_eq!(scrub.next().unwrap()?.range, 0..1 << 20);
    /// for step in store.scrub().resuming_at(scrub.position().clone()) {
    ///     assert_eq!(step?.damaged, []);
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn scrub(&self) -> Scrub<'_> {
        let (position, names) = Default::default();
        Scrub { store: self, position, names, pace: Pace::new(None) }
    }
}

impl ScrubPosition {
    fn leave_collection(&mut self) {
        // The lowest name above this one.
        self.enter_collection(format!("{}\0", self.collection));
    }

    fn enter_collection(&mut self, collection: String) {
        *self = Self { collection, started: self.started, ..Self::default() };
    }
}

impl Scrub<'_> {
    /// Sleeps between steps, so as to read no faster than this.
    pub fn bytes_per_second(self, rate: NonZeroU64) -> Self {
        Self { pace: Pace::new(Some(rate)), ..self }
    }

    /// Goes on where an earlier scrub had its [`position`](Self::position).
    pub fn resuming_at(self, position: ScrubPosition) -> Self {
        Self { position, names: VecDeque::new(), ..self }
    }

    /// Where the next step starts.
    pub fn position(&self) -> &ScrubPosition {
        &self.position
    }

    fn step(&mut self) -> Result<Option<Scrubbed>> {
        // Trouble from before the scrub must not pass for its own.
        let now = || self.store.with_history(|_| Timestamp::now());
        let started = *self.position.started.get_or_insert_with(now);
        if self.position.metadata.is_none() {
            if let Some(step) = self.data_step()? {
                return Ok(Some(step));
            }
            self.store.scrub_fixed_metadata()?;
        }
        let position = self.position.metadata.get_or_insert_default();
        let Some(FileStep { file, range, is_whole }) = self.store.scrub_next_file(position)? else {
            self.store.with_history(|history| history.end_scrub(started, Timestamp::now()));
            return self.store.save_history().map(|()| None);
        };
        self.pace.step(range.end - range.start);
        let (collection, damaged) =
            (String::new(), Vec::from_iter((!is_whole).then(|| range.clone())));
        Ok(Some(Scrubbed { collection, object: file.into(), range, damaged, is_metadata: true }))
    }

    fn data_step(&mut self) -> Result<Option<Scrubbed>> {
        while self.find_object()? {
            let ScrubPosition { collection, object, offset, .. } = self.position.clone();
            let call = Call::new("scrub", &collection, &object);
            let (range, damaged) = match self.next_range(call, offset) {
                Ok(Some(range)) => {
                    self.pace.step(range.end - range.start);
                    let damaged = self.damaged_parts(call, range.clone())?;
                    self.position.offset = range.end;
                    (range, damaged)
                }
                Err(error) if error.is_unreadable() => {
                    self.count_damaged_row();
                    self.leave_object();
                    (EVERYTHING, vec![EVERYTHING])
                }
                Err(error) if !error.is_gone() => return Err(error),
                _ => {
                    self.leave_object();
                    continue;
                }
            };
            return Ok(Some(Scrubbed { collection, object, range, damaged, is_metadata: false }));
        }
        Ok(None)
    }

    /// What the next step reads of an object. Holes of any length cost nothing.
    fn next_range(&self, call: Call<'_>, offset: u64) -> Result<Option<Range<u64>>> {
        self.store.with_object(call, |lookup, onode, _| {
            Ok(match onode.inline_data() {
                Some(data) => (offset == 0).then_some(0..data.len() as u64).filter(|it| it.end > 0),
                None => lookup
                    .next_shard(onode, offset)?
                    .map(|start| start..onode.size.min(start + STEP)),
            })
        })
    }

    fn count_damaged_row(&self) {
        self.store.shared.storage.counters().add(Counter::ScrubDamagedRows, 1);
    }

    fn leave_object(&mut self) {
        self.names.pop_front();
        // The lowest name above this one.
        self.position.object.push(0);
        self.position.offset = 0;
    }

    /// Moves the position on to the first object at or after it. False if there is none.
    fn find_object(&mut self) -> Result<bool> {
        if self.names.is_empty() {
            let from = self.position.collection.clone();
            for collection in self.store.collections()?.into_iter().filter(|name| *name >= from) {
                if collection != from {
                    self.position.enter_collection(collection);
                }
                let query = Query::all().starting_at(&self.position.object);
                match self.store.list(&self.position.collection, &query) {
                    Ok(page) if !page.items.is_empty() => {
                        self.names = page.items.into();
                        break;
                    }
                    Err(error) if error.is_unreadable() => {
                        self.count_damaged_row();
                        self.position.leave_collection();
                        return Err(error);
                    }
                    Err(error) if !error.is_gone() => return Err(error),
                    _ => {}
                }
            }
        }
        let Some(name) = self.names.front() else { return Ok(false) };
        if *name != self.position.object {
            (self.position.object, self.position.offset) = (name.clone(), 0);
        }
        Ok(true)
    }

    /// Reads all of `range` at once, and block by block only to say what is bad.
    fn damaged_parts(&self, call: Call<'_>, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let (mut damaged, counters) = (Vec::new(), self.store.shared.storage.counters());
        if self.reads_back(call, range.clone())? {
            return Ok(damaged);
        }
        counters.add(Counter::ScrubRetries, 1);
        'blocks: for start in round_outward(&range, BLOCK).step_by(BLOCK as usize) {
            let block = intersection(&(start..start + BLOCK), &range);
            for _ in 0..ATTEMPTS {
                if self.reads_back(call, block.clone())? {
                    continue 'blocks;
                }
            }
            counters.add(Counter::ScrubDamagedBlocks, 1);
            push_joined(&mut damaged, block);
        }
        Ok(damaged)
    }

    fn reads_back(&self, call: Call<'_>, range: Range<u64>) -> Result<bool> {
        let planned = self.store.with_object(call, |lookup, onode, collection| {
            DataRead::plan_uncached(lookup, onode, range.clone(), collection.sequencer())
        });
        match planned.and_then(|read| read.run(&self.store.shared.storage)) {
            Err(error) if error.is_unreadable() => {
                if matches!(error.kind(), ErrorKind::Damaged(_) | ErrorKind::Kv(_)) {
                    self.count_damaged_row();
                }
                Ok(false)
            }
            Err(error) if !error.is_gone() => Err(call.blame(error)),
            _ => Ok(true),
        }
    }
}

impl Iterator for Scrub<'_> {
    type Item = Result<Scrubbed>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step().transpose()
    }
}
