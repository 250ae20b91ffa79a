//! How a disk gets at its store.

use std::fmt::Debug;
use std::ops::Deref;

use bluestore::Store;

/// Lends a store for one call at a time. Between two calls it may unmount the store and mount it
/// again, for example to expand it, and clients see only a pause. A [`Store`] lends itself.
pub trait Lender: Debug + Sync {
    /// The store, once it is there. After an error the request fails.
    fn lend(&self) -> bluestore::Result<Loan<'_>>;
}

/// A store that stays mounted until this is dropped.
pub type Loan<'a> = Box<dyn Deref<Target = Store> + 'a>;

impl Lender for Store {
    fn lend(&self) -> bluestore::Result<Loan<'_>> {
        Ok(Box::new(self))
    }
}
