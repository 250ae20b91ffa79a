//! An object, seen as a disk.

use std::ops::Range;
use std::time::{Duration, Instant};

use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Commit, Escaped, Store, Transaction};
use futures_util::FutureExt;
use futures_util::future::Shared;
use parking_lot::Mutex;

use crate::Result;
use crate::wire::{Errno, Failure, MAX_STRING};

const ZEROS_AT_A_TIME: usize = 1 << 20;

/// A full or poisoned store fails every request, which must not flood the log.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// An object to be served. Its size is fixed when it is opened.
///
/// The store stays usable meanwhile, but do not shrink, rename or remove the object. Servers that
/// share one `Disk` share its flushes too.
#[derive(Debug)]
pub struct Disk<'a> {
    store: &'a Store,
    collection: String,
    object: Vec<u8>,
    size: u64,
    read_only: bool,
    /// The newest change from any connection. A collection commits in order, and nothing commits
    /// after a failure, so this one's outcome is that of them all.
    newest: Mutex<Option<Shared<Commit>>>,
    last_logged: Mutex<Option<Instant>>,
}

impl<'a> Disk<'a> {
    /// Opens an object that exists. Clients name it `COLLECTION/NAME`, or give the empty name.
    pub fn open(store: &'a Store, collection: &str, name: impl AsRef<[u8]>) -> Result<Self> {
        Ok(Self {
            store,
            size: store.stat(collection, &name)?.size,
            collection: collection.to_owned(),
            object: name.as_ref().to_vec(),
            read_only: false,
            newest: Mutex::default(),
            last_logged: Mutex::default(),
        })
    }

    /// Sets whether clients' changes are refused.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// The object's name as text, or the default name if the protocol has no room for that.
    pub(crate) fn export_name(&self) -> String {
        let name =
            format!("{}/{}", Escaped::new(self.collection.as_bytes()), Escaped::new(&self.object));
        if name.len() <= MAX_STRING { name } else { String::new() }
    }

    pub(crate) fn read(&self, range: Range<u64>) -> impl Future<Output = Result<Bytes, Failure>> {
        let len = range.end - range.start;
        let read = self.store.read_async(&self.collection, &self.object, range.start, len);
        read.map(move |data| match data.map_err(|error| self.failure(error))? {
            data if data.len() as u64 == len => Ok(data),
            _ => Err(Failure::new(Errno::Io, "the object has shrunk since it was opened")),
        })
    }

    pub(crate) fn extents(
        &self,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>, Failure> {
        let extents = self.store.extents(&self.collection, &self.object, range, limit);
        extents.map_err(|error| self.failure(error))
    }

    /// Writes each piece at its offset: all of them, or none.
    pub(crate) fn write(
        &self,
        pieces: impl IntoIterator<Item = (u64, Bytes)>,
    ) -> Result<(), Failure> {
        let mut transaction = Transaction::new();
        for (offset, data) in pieces {
            transaction.write(&self.object, offset, data);
        }
        self.submit(&transaction)
    }

    /// Makes `range` a hole.
    pub(crate) fn punch(&self, range: Range<u64>) -> Result<(), Failure> {
        self.submit(Transaction::new().zero(&self.object, range.start, range.end - range.start))
    }

    /// Fills `range` with zeros that take space.
    pub(crate) fn fill_with_zeros(&self, range: Range<u64>) -> Result<(), Failure> {
        let piece_at = |offset: u64| (range.end - offset).min(ZEROS_AT_A_TIME as u64) as usize;
        let zeros = AlignedBuf::zeroed(piece_at(range.start)).freeze();
        let mut offsets = range.clone().step_by(ZEROS_AT_A_TIME);
        offsets.try_for_each(|offset| self.write([(offset, zeros.slice(..piece_at(offset)))]))
    }

    fn submit(&self, transaction: &Transaction) -> Result<(), Failure> {
        // Held across the submission, so that an older commit never replaces a newer one.
        let mut newest = self.newest.lock();
        let commit = self.store.submit(&self.collection, transaction);
        *newest = Some(commit.map_err(|error| self.failure(error))?.shared());
        Ok(())
    }

    /// Ends when every change made before this call is durable. It causes no I/O of its own.
    pub(crate) fn durable(&self) -> impl Future<Output = bluestore::Result<()>> + use<> {
        let newest = self.newest.lock().clone();
        async {
            match newest {
                Some(commit) => commit.await,
                None => Ok(()),
            }
        }
    }

    /// Logs an error of the store, and puts it as the client will get it.
    pub(crate) fn failure(&self, error: bluestore::Error) -> Failure {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|then| then.elapsed() >= LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            tracing::warn!(%error, "a request failed");
        }
        Failure::new(if error.is_no_space() { Errno::NoSpace } else { Errno::Io }, error.kind())
    }
}
