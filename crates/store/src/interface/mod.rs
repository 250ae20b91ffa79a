//! The traits through which a store, a snapshot, a served store and a cluster are used alike.
//!
//! An implementation answers requests, which are plain data and so can cross a socket. The typed
//! calls are written once, as methods of the trait objects.

mod calls;
mod diff;
mod local;
mod request;
mod sharing;
mod upload;

use std::fmt::Debug;
use std::ops::Deref;
use std::sync::Arc;

pub use self::diff::Difference;
pub use self::request::{ObjectRequest, ReadReply, ReadRequest, Sample, Timing, WriteRequest};
pub use self::sharing::{SharedData, SharedRange};
pub use self::upload::Upload;
use crate::{Commit, Read, Result, Transaction};

/// Collections of objects that can be read. A `&dyn Readable` has the read calls of a
/// [`Store`](crate::Store), with the same arguments.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Readable, Store, Transaction};
/// fn size(objects: &dyn Readable) -> bluestore::Result<u64> {
///     Ok(objects.stat("c", "o")?.size)
/// }
///
/// # let folder = tempfile::tempdir()?;
/// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
/// # let store = Store::mount(&folder, &Options::default())?;
/// store.commit("c", Transaction::new().create_collection().write("o", 0, "old"))?;
/// let snapshot = store.snapshot("c")?;
/// store.commit("c", Transaction::new().write("o", 0, "longer"))?;
/// assert_eq!((size(&snapshot)?, size(&store)?), (3, 6));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Readable: Debug + Send + Sync {
    /// Carries out one read. What this kind of store cannot tell is
    /// [`Unsupported`](crate::ErrorKind::Unsupported).
    fn answer(&self, request: ReadRequest) -> Result<ReadReply>;

    /// Starts a read of data, which sees all that was submitted before it. Only a local store
    /// returns before the data is there.
    fn read_async(&self, collection: &str, name: &[u8], offset: u64, len: u64) -> Read {
        let request = ObjectRequest::Read { offset, len }.of(collection, name);
        Read::ready(self.answer(request).and_then(ReadReply::into_data))
    }
}

/// Collections of objects that can also be changed. A `&dyn Writable` has the calls of a
/// [`Readable`] too, and uploads.
pub trait Writable: Readable {
    /// Carries out one change. It can be read on return, and is durable once the [`Commit`] says so.
    fn execute(&self, request: WriteRequest) -> Result<Commit>;

    /// See [`Store::submit`](crate::Store::submit).
    fn submit(&self, collection: &str, transaction: &Transaction) -> Result<Commit> {
        let (collection, transaction) = (collection.to_owned(), transaction.clone());
        self.execute(WriteRequest::Submit { collection, transaction })
    }

    /// See [`Store::commit`](crate::Store::commit).
    fn commit(&self, collection: &str, transaction: &Transaction) -> Result<()> {
        let (collection, transaction) = (collection.to_owned(), transaction.clone());
        self.execute(WriteRequest::Commit { collection, transaction })?.wait()
    }

    /// A [snapshot](crate::Snapshot) of one collection or, with `None`, of all at one moment. A
    /// cluster takes those of different groups one after another.
    fn snapshot(&self, collection: Option<&str>) -> Result<Box<dyn Readable + '_>>;

    /// Like [`snapshot`](Self::snapshot), for one that must not borrow the store.
    fn snapshot_owned(self: Arc<Self>, collection: Option<&str>) -> Result<Box<dyn Readable>>;
}

/// A trait object does not inherit the methods of its supertrait's.
impl<'a> Deref for dyn Writable + 'a {
    type Target = dyn Readable + 'a;

    fn deref(&self) -> &Self::Target {
        self
    }
}
