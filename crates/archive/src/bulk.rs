//! Moving whole objects in and out of a store, whatever their number and size, in bounded memory.

use std::ops::Range;
use std::sync::mpsc;
use std::{iter, mem, panic, thread};

use bluestore::{Bytes, Limit, Placement, Query, Readable, Table, Transaction, Upload, Writable};

use crate::{Error, ObjectName, Result};

/// The most data that is read or written at once.
pub const MAX_CHUNK: u64 = 4 << 20;

const OBJECTS_PER_TRANSACTION: u64 = 1024;
/// What a part costs in memory until it is committed, however short it is.
const PART_OVERHEAD: u64 = 512;
/// How many chunks may be read while the oldest is handed over.
const READ_AHEAD: usize = 2;
/// How many extents or placements one request asks for.
const RUNS_AT_A_TIME: usize = 1024;

/// Hands `take` an object's data within `range`, in order and with its offset. Holes are left out.
pub fn read_data<E: From<bluestore::Error>>(
    store: &dyn Readable,
    object: &ObjectName,
    range: Range<u64>,
    mut take: impl FnMut(u64, Bytes) -> Result<(), E>,
) -> Result<(), E> {
    if range.end - range.start <= MAX_CHUNK {
        return read_in_turn(store, object, range, take);
    }
    thread::scope(|scope| {
        let (sender, chunks) = mpsc::sync_channel(READ_AHEAD);
        // The reader's error is `None` if `take` has failed.
        let pass_on = move |offset, data| sender.send((offset, data)).or(Err(None));
        let reader = scope.spawn(|| read_in_turn(store, object, range, pass_on));
        chunks.into_iter().try_for_each(|(offset, data)| take(offset, data))?;
        let read = reader.join().unwrap_or_else(|why| panic::resume_unwind(why));
        read.err().flatten().map_or(Ok(()), |error: bluestore::Error| Err(error.into()))
    })
}

fn read_in_turn<E: From<bluestore::Error>>(
    store: &dyn Readable,
    ObjectName { collection, name }: &ObjectName,
    range: Range<u64>,
    mut take: impl FnMut(u64, Bytes) -> Result<(), E>,
) -> Result<(), E> {
    let fetch = |rest| store.extents(collection, name, rest, RUNS_AT_A_TIME);
    for extent in runs(range, fetch, |extent| extent.end) {
        let Range { start, end } = extent?;
        for offset in (start..end).step_by(MAX_CHUNK as usize) {
            take(offset, store.read(collection, name, offset, MAX_CHUNK.min(end - offset))?)?;
        }
    }
    Ok(())
}

/// Where on the device an object's data within `range` is, in order. An error is the last.
pub fn placements(
    store: &dyn Readable,
    ObjectName { collection, name }: &ObjectName,
    range: Range<u64>,
) -> impl Iterator<Item = bluestore::Result<Placement>> {
    let fetch = move |rest| store.placements(collection, name, rest, RUNS_AT_A_TIME);
    runs(range, fetch, |run| run.logical.end)
}

/// All runs within `range`, of which `fetch` gives a page at a time.
fn runs<T>(
    mut range: Range<u64>,
    fetch: impl Fn(Range<u64>) -> bluestore::Result<Vec<T>>,
    end_of: fn(&T) -> u64,
) -> impl Iterator<Item = bluestore::Result<T>> {
    let pages = iter::from_fn(move || {
        let page = (!range.is_empty()).then(|| fetch(range.clone()))?;
        let last_of_full_page = page.as_ref().ok().and_then(|page| page.get(RUNS_AT_A_TIME - 1));
        range.start = last_of_full_page.map_or(range.end, end_of);
        Some(page.map_or_else(|error| vec![Err(error)], |page| page.into_iter().map(Ok).collect()))
    });
    pages.flatten()
}

/// Gives an empty upload all that `source` holds. `progress` gets the offset up to which it has come.
pub fn copy(
    store: &dyn Readable,
    source: &ObjectName,
    upload: &mut Upload<'_>,
    progress: impl Fn(u64),
) -> bluestore::Result<()> {
    let (collection, name) = source.parts();
    upload.skip(store.stat(collection, name)?.size)?;
    read_data(store, source, 0..upload.size(), |offset, data| {
        progress(offset + data.len() as u64);
        upload.write_at(offset, data)
    })?;
    for table in [Table::Attributes, Table::Omap] {
        for entry in Query::all().items(|query| store.entries(collection, name, table, query)) {
            entry.and_then(|(key, value)| upload.set(table, key, value))?;
        }
    }
    store.omap_get_header(collection, name)?.map_or(Ok(()), |header| upload.omap_set_header(header))
}

/// Changes to an upload that go to the store together.
#[derive(Default)]
pub(crate) struct Pending {
    transaction: Transaction,
    bytes: u64,
}

impl Pending {
    /// Adds what `change` does, which holds `bytes` of data.
    pub(crate) fn add(
        &mut self,
        upload: &mut Upload<'_>,
        bytes: u64,
        change: impl FnOnce(&mut Transaction) -> &mut Transaction,
    ) -> Result<()> {
        change(&mut self.transaction);
        self.bytes += bytes + PART_OVERHEAD;
        if self.bytes >= MAX_CHUNK { self.submit(upload) } else { Ok(()) }
    }

    pub(crate) fn submit(&mut self, upload: &mut Upload<'_>) -> Result<()> {
        let transaction = mem::take(self).transaction;
        if transaction.is_empty() { Ok(()) } else { Ok(upload.apply(transaction)?) }
    }
}

/// A piece of a [`Draft`]. Data goes at its end.
#[derive(Debug)]
#[non_exhaustive]
pub enum Part {
    /// Data.
    Data(Bytes),
    /// Data in which each whole block of zeros becomes a hole.
    SparseData(Bytes),
    /// A hole of this length.
    Hole(u64),
    /// A range of another object, whose space it then shares.
    Clone(ObjectName, Range<u64>),
    /// A key and its value.
    Entry(Table, Bytes, Bytes),
    /// The omap's header.
    OmapHeader(Bytes),
}

impl Part {
    /// How much longer it makes its object, and how many bytes it brings.
    fn measure(&self) -> (u64, u64) {
        match self {
            Self::Data(data) | Self::SparseData(data) => (data.len() as u64, data.len() as u64),
            Self::Hole(len) => (*len, 0),
            Self::Clone(_, Range { start, end }) => (end - start, end - start),
            Self::Entry(_, key, value) => (0, (key.len() + value.len()) as u64),
            Self::OmapHeader(header) => (0, header.len() as u64),
        }
    }

    /// Adds it to an upload.
    pub fn upload(self, upload: &mut Upload<'_>) -> bluestore::Result<()> {
        match self {
            Self::Data(data) => upload.append(data),
            Self::SparseData(data) => upload.append_sparse(data),
            Self::Hole(len) => upload.skip(len),
            Self::Clone(source, Range { start, end }) => {
                upload.append_clone(&source.collection, source.name, start, end - start)
            }
            Self::Entry(table, key, value) => upload.set(table, key, value),
            Self::OmapHeader(header) => upload.omap_set_header(header),
        }
    }

    fn add_to(self, transaction: &mut Transaction, name: &[u8], at: u64) {
        match self {
            Self::Data(data) => transaction.write(name, at, data),
            Self::SparseData(data) => transaction.write_sparse(name, at, data),
            Self::Hole(_) => transaction,
            Self::Clone(ObjectName { collection, name: source }, Range { start, end }) => {
                transaction.clone_range_from(&collection, source, start, end - start, name, at)
            }
            Self::Entry(table, key, value) => transaction.set(name, table, key, value),
            Self::OmapHeader(header) => transaction.omap_set_header(name, header),
        };
    }
}

/// Stores whole objects in one collection: many small ones to a transaction, and each large one by
/// an upload.
#[derive(Debug)]
#[must_use = "the last objects are stored only when the batch is finished"]
pub struct Batch<'s> {
    store: &'s dyn Writable,
    collection: String,
    transaction: Transaction,
    objects: u64,
    bytes: u64,
    /// The version that its objects get, unless the store chooses.
    version: Option<u64>,
}

impl<'s> Batch<'s> {
    /// Creates the collection if it is missing.
    pub fn start(store: &'s dyn Writable, collection: &str) -> Result<Self> {
        store.create_collection_if_missing(collection)?;
        let collection = collection.to_owned();
        Ok(Self {
            store,
            collection,
            transaction: Transaction::new(),
            objects: 0,
            bytes: 0,
            version: None,
        })
    }

    pub(crate) fn with_version(self, version: Option<u64>) -> Self {
        Self { version, ..self }
    }

    /// Starts an object. Its `name` is only for errors, and may be empty if it is not known yet.
    pub fn draft<'b>(&'b mut self, name: &[u8]) -> Draft<'b, 's> {
        let (parts, size, bytes, upload) = Default::default();
        Draft { batch: self, name: name.to_vec(), parts, size, bytes, upload }
    }

    /// Makes all objects durable.
    pub fn finish(mut self) -> Result<()> {
        self.submit()?;
        Ok(self.store.commit(&self.collection, &Transaction::new())?)
    }

    pub(crate) fn collection(&self) -> &str {
        &self.collection
    }

    /// Adds the operations on one object, which hold `bytes` of data. They commit together.
    pub(crate) fn add(&mut self, bytes: u64, change: impl FnOnce(&mut Transaction)) -> Result<()> {
        if let Some(number) = self.version.filter(|_| self.objects == 0) {
            self.transaction.assign_version(number);
        }
        change(&mut self.transaction);
        self.objects += 1;
        self.bytes += bytes;
        let is_full = self.objects >= OBJECTS_PER_TRANSACTION || self.bytes >= MAX_CHUNK;
        if is_full { self.submit() } else { Ok(()) }
    }

    /// Makes the objects so far readable. `finish` waits for them, as it comes later in the same
    /// collection.
    pub(crate) fn submit(&mut self) -> Result<()> {
        let (objects, transaction) = (self.objects, mem::take(&mut self.transaction));
        (self.objects, self.bytes) = (0, 0);
        if transaction.is_empty() {
            return Ok(());
        }
        let submitted = self.store.submit(&self.collection, &transaction);
        submitted.map(drop).map_err(|cause| Error::LostBatch(objects, cause))
    }
}

/// An object that is put together from parts, and appears whole or not at all.
#[derive(Debug)]
#[must_use = "the object appears only when it is published"]
pub struct Draft<'b, 's> {
    batch: &'b mut Batch<'s>,
    name: Vec<u8>,
    /// Each with the object's size before it.
    parts: Vec<(u64, Part)>,
    size: u64,
    /// The memory that the parts so far would take.
    bytes: u64,
    /// Where the parts go instead, once they are many.
    upload: Option<Upload<'s>>,
}

impl<'s> Draft<'_, 's> {
    /// The size so far.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Adds a part. After an error, the draft is only to be dropped.
    pub fn add(&mut self, part: Part) -> Result<()> {
        let (growth, bytes) = part.measure();
        Limit::ObjectSize.check(self.size.saturating_add(growth))?;
        self.parts.push((self.size, part));
        self.size += growth;
        self.bytes += bytes + PART_OVERHEAD;
        if self.upload.is_some() || self.bytes >= MAX_CHUNK {
            self.spill()?;
        }
        Ok(())
    }

    /// Adds a hole up to `offset`, if the object ends before that.
    pub fn skip_to(&mut self, offset: u64) -> Result<()> {
        match offset.saturating_sub(self.size) {
            0 => Ok(()),
            len => self.add(Part::Hole(len)),
        }
    }

    /// Puts the object in the place of any other of this name.
    pub fn publish(self, name: &[u8]) -> Result<()> {
        Limit::ObjectName.check(name.len() as u64)?;
        if let Some(mut upload) = self.upload {
            upload.rename(name)?;
            self.batch.version.into_iter().for_each(|number| upload.assign_version(number));
            return Ok(upload.finish().map(drop)?);
        }
        self.batch.add(self.bytes, |transaction| {
            transaction.vacate(name).touch(name).truncate(name, self.size);
            self.parts.into_iter().for_each(|(at, part)| part.add_to(transaction, name, at));
        })
    }

    /// Makes the batch's earlier objects readable.
    pub(crate) fn submit_earlier(&mut self) -> Result<()> {
        self.batch.submit()
    }

    /// Adds `data`, which `source` had at `offset`: as a clone, if it has it still.
    pub(crate) fn add_duplicate(
        &mut self,
        data: Bytes,
        ObjectName { collection, name }: &ObjectName,
        offset: u64,
    ) -> Result<()> {
        let (store, at, len) = (self.batch.store, self.size, data.len() as u64);
        let upload = self.spill()?;
        let mut clone_if_equal = || {
            let version = store.version(collection, name)?;
            if store.read(collection, name, offset, len)? != data {
                return Ok(false);
            }
            upload.append_clone(collection, name, offset, len)?;
            store.version(collection, name).map(|after| after == version)
        };
        // Whatever became of the source, the bytes are here.
        if !clone_if_equal().unwrap_or(false) {
            upload.write_at(at, data)?;
        }
        self.size += len;
        Ok(())
    }

    /// Moves the parts so far to the upload.
    fn spill(&mut self) -> Result<&mut Upload<'s>> {
        let upload = match &mut self.upload {
            Some(upload) => upload,
            none => {
                // It may have an object that a part is cloned from, or an older one of this name.
                self.batch.submit()?;
                none.insert(self.batch.store.upload(&self.batch.collection, &self.name)?)
            }
        };
        self.parts.drain(..).try_for_each(|(_, part)| part.upload(upload))?;
        Ok(upload)
    }
}
