//! The store for async code.

use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::commit::Commit;
use crate::{Result, Transaction};

/// A [`Store`] whose calls never block the thread that awaits them. It works under any executor.
///
/// A call of the store can wait for a throttle, a lock or a cache miss. So each runs on a pool of
/// threads, which grows with the number of calls that wait. That costs two thread hand-offs.
///
/// A call starts when it is first polled. If its future is dropped, it may happen or not, but never
/// in part. Calls that are under way together have no order.
///
/// ```
/// # use bluestore::{AsyncStore, MkfsOptions, Options, Store, Transaction};
/// # let folder = tempfile::tempdir()?;
/// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
/// let store = AsyncStore::new(Store::mount(&folder, &Options::default())?);
/// pollster::block_on(async {
///     let mut txn = Transaction::new();
///     txn.create_collection().write("o", 0, "hello");
///     store.commit("c", txn).await?;
///     assert_eq!(store.read("c", "o", 0, 4).await?, "hell");
///     assert_eq!(store.run(|store| store.stat("c", "o")).await?.size, 5);
///     store.close().await
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct AsyncStore(Arc<Store>);

impl AsyncStore {
    /// Takes a store, or an `Arc` of one that blocking code goes on using.
    pub fn new(store: impl Into<Arc<Store>>) -> Self {
        Self(store.into())
    }

    /// Runs any blocking code with the store.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Store>) -> T + Send + 'static,
    ) -> T {
        let store = self.0.clone();
        blocking::unblock(move || work(&store)).await
    }

    /// See [`Store::submit`]. Once this has ended, the transaction has its place in the order.
    pub async fn submit(&self, collection: &str, transaction: Transaction) -> Result<Commit> {
        let collection = collection.to_owned();
        self.run(move |store| store.submit(&collection, &transaction)).await
    }

    /// See [`Store::commit`]. No thread is taken while the transaction becomes durable.
    pub async fn commit(&self, collection: &str, transaction: Transaction) -> Result<()> {
        let collection = collection.to_owned();
        let submit = move |store: &Arc<Store>| {
            let submitted = store.submit(&collection, &transaction);
            submitted.map_err(|refusal| store.confirm_refusal(&collection, &transaction, refusal))
        };
        self.run(submit).await?.await
    }

    /// See [`Store::read`].
    pub async fn read(
        &self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
    ) -> Result<Bytes> {
        let (collection, name) = (collection.to_owned(), name.as_ref().to_vec());
        self.run(move |store| store.read(&collection, name, offset, len)).await
    }

    /// Gives up this handle, and [unmounts](Store::unmount) the store if it was the last. Dropping
    /// the last one unmounts too, but blocks meanwhile.
    pub async fn close(self) -> Result<()> {
        blocking::unblock(move || Arc::into_inner(self.0).map_or(Ok(()), Store::unmount)).await
    }
}
