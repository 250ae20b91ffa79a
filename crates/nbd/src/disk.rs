//! An object, seen as a disk.

use std::ops::Range;
use std::sync::Arc;

use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Condition, Escaped, Incarnation, Transaction, Writable};
use futures_util::{FutureExt, TryFutureExt};

use crate::Result;
use crate::collection::Collection;
use crate::wire::{Errno, Failure, MAX_STRING};

const ZEROS_AT_A_TIME: usize = 1 << 20;

/// An object to be served. Each connection has the object of that name, and its size, as of when it
/// began.
///
/// The store stays usable meanwhile. But a connection's requests fail once its object is renamed,
/// removed or replaced, as do those past the end of one that was cut. Servers that share one `Disk`,
/// or clones of it, share its flushes too.
#[derive(Clone, Debug)]
pub struct Disk<'a> {
    collection: Arc<Collection<'a>>,
    object: Vec<u8>,
    incarnation: Incarnation,
    size: u64,
    /// When it was opened. If it is frozen later, the store refuses each change.
    is_frozen: bool,
    settings: Settings,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) read_only: bool,
    pub(crate) sparse: bool,
}

impl<'a> Disk<'a> {
    /// Opens an object that exists. Clients name it `COLLECTION/NAME`, or give the empty name.
    pub fn open(store: &'a dyn Writable, collection: &str, name: impl AsRef<[u8]>) -> Result<Self> {
        Self::within(Collection::new(store, collection).into(), Settings::default(), name.as_ref())
    }

    pub(crate) fn within(
        collection: Arc<Collection<'a>>,
        settings: Settings,
        name: &[u8],
    ) -> Result<Self> {
        let incarnation = collection.store.incarnation(&collection.name, name)?;
        let stat = collection.store.stat(&collection.name, name)?;
        let (size, is_frozen) = (stat.size, stat.frozen.is_some());
        Ok(Self { collection, object: name.to_vec(), incarnation, size, is_frozen, settings })
    }

    /// The object that has this one's name now.
    pub(crate) fn reopen(&self) -> Result<Self> {
        Self::within(self.collection.clone(), self.settings, &self.object)
    }

    pub(crate) fn collection(&self) -> &Collection<'a> {
        &self.collection
    }

    /// Sets whether clients' changes are refused.
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// Sets whether each whole block of zeros in a client's write becomes a hole.
    #[must_use]
    pub fn sparse(mut self, sparse: bool) -> Self {
        self.settings.sparse = sparse;
        self
    }

    /// The size in bytes, as of when it was opened.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.settings.read_only || self.is_frozen
    }

    /// The object's name as text, or the default name if the protocol has no room for that.
    pub(crate) fn export_name(&self) -> String {
        let collection = Escaped::new(self.collection.name.as_bytes());
        let name = format!("{collection}/{}", Escaped::new(&self.object));
        if name.len() <= MAX_STRING { name } else { String::new() }
    }

    pub(crate) fn read(&self, range: Range<u64>) -> impl Future<Output = Result<Bytes, Failure>> {
        let (collection, len) = (&self.collection, range.end - range.start);
        let read = collection.store.read_async(&collection.name, &self.object, range.start, len);
        let is_ours = self.check_incarnation();
        read.map(move |data| {
            match is_ours.and(data.map_err(|error| collection.failure(error)))? {
                data if data.len() as u64 == len => Ok(data),
                _ => Err(Failure::new(Errno::Io, "the object has shrunk since it was opened")),
            }
        })
    }

    pub(crate) fn extents(
        &self,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>, Failure> {
        let Collection { store, name, .. } = &*self.collection;
        let extents = store.extents(name, &self.object, range, limit);
        self.check_incarnation().and(extents.map_err(|error| self.collection.failure(error)))
    }

    /// A client must not get a mix of two objects. This covers the reads started before it.
    fn check_incarnation(&self) -> Result<(), Failure> {
        let found = self.collection.store.incarnation(&self.collection.name, &self.object);
        match found.map_err(|error| self.collection.failure(error))? {
            found if found == self.incarnation => Ok(()),
            _ => Err(Failure::new(Errno::Io, "the object was replaced since it was opened")),
        }
    }

    /// Writes each piece at its offset: all of them, or none.
    pub(crate) fn write(
        &self,
        pieces: impl Iterator<Item = (u64, Bytes)> + Clone,
    ) -> Result<(), Failure> {
        let end = pieces.clone().map(|(offset, data)| offset + data.len() as u64).max();
        let mut transaction = self.transaction(end.unwrap_or(0));
        for (offset, data) in pieces {
            match self.settings.sparse {
                true => transaction.write_sparse(&self.object, offset, data),
                false => transaction.write(&self.object, offset, data),
            };
        }
        self.submit(&transaction)
    }

    /// Makes `range` a hole.
    pub(crate) fn punch(&self, range: Range<u64>) -> Result<(), Failure> {
        let Range { start, end } = range;
        self.submit(self.transaction(end).zero(&self.object, start, end - start))
    }

    /// Fills `range` with zeros that take space.
    pub(crate) fn fill_with_zeros(&self, range: Range<u64>) -> Result<(), Failure> {
        let piece_at = |offset: u64| (range.end - offset).min(ZEROS_AT_A_TIME as u64) as usize;
        let zeros = AlignedBuf::zeroed(piece_at(range.start)).freeze();
        let mut offsets = range.clone().step_by(ZEROS_AT_A_TIME);
        offsets.try_for_each(|offset| {
            let piece = zeros.slice(..piece_at(offset));
            self.submit(self.transaction(range.end).write(&self.object, offset, piece))
        })
    }

    /// For a change of bytes before `end`. It must not grow an object that was cut, bring back a
    /// part of one that was removed, or land in one that has taken its name.
    fn transaction(&self, end: u64) -> Transaction {
        let mut transaction = Transaction::new();
        transaction.require(&self.object, Condition::Incarnation(self.incarnation));
        transaction.require(&self.object, Condition::MinSize(end));
        transaction
    }

    fn submit(&self, transaction: &Transaction) -> Result<(), Failure> {
        self.collection.submit(transaction).map_err(|error| self.collection.failure(error))
    }

    /// Ends when every change made before this call is durable.
    pub(crate) fn durable(&self) -> impl Future<Output = Result<(), Failure>> {
        self.collection.durable().map_err(|error| self.collection.failure(error))
    }
}
