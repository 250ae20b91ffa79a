//! Where the objects that are served come from.

use std::fmt::Debug;
use std::ops::Range;
use std::pin::Pin;

use bluestore::{Bytes, Incarnation, Page, Query, Transaction};

use crate::Result;

/// A call of a [`Backend`] that has been started.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// One collection, in a store or anywhere else, for [`Disks::over`](crate::Disks::over). The calls
/// are named for those of a [`Store`](bluestore::Store). Any may block, which holds up its
/// connection. Its own failures are [`Error::Backend`](crate::Error::Backend).
pub trait Backend: Debug + Send + Sync {
    /// The collection's name.
    fn collection(&self) -> &str;

    /// A page of the objects' names.
    fn list(&self, query: &Query) -> Result<Page<Vec<u8>>>;

    /// An object's length in bytes.
    fn size(&self, name: &[u8]) -> Result<u64>;

    /// Which object has this name. A backend that cannot tell gives `None`, and its clients then go
    /// on with an object that has replaced theirs.
    fn incarnation(&self, _name: &[u8]) -> Result<Option<Incarnation>> {
        Ok(None)
    }

    /// Starts a read that sees all that was submitted before it.
    fn read(&self, name: &[u8], range: Range<u64>) -> Pending<'_, Bytes>;

    /// The first `limit` runs of data within `range`.
    fn extents(&self, name: &[u8], range: Range<u64>, limit: usize) -> Result<Vec<Range<u64>>>;

    /// Applies a transaction. It need not be durable yet.
    fn submit(&self, transaction: &Transaction) -> Result<()>;

    /// Ends when all that was submitted before this call is durable.
    fn durable(&self) -> Pending<'_, ()>;
}
