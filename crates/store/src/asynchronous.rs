//! The store for async code.

use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::Mutex;
use bytes::Bytes;

use crate::workers::Workers;
use crate::{
    CollectionStat, Commit, Entry, ErrorKind, Incarnation, Page, Placement, Query, ReadReply,
    ReadRequest, Readable, Result, Snapshot, Stat, Statfs, Store, Transaction, Upload, Version,
    Writable, WriteRequest,
};

/// A [`Store`] whose calls never block the thread that awaits them. It works under any executor,
/// and [over](Self::over) a served store or a cluster too.
///
/// A call of the store can wait for a throttle, a lock or a cache miss. So each runs on a pool, on
/// at most 64 threads for a handle and its clones. That costs two thread hand-offs.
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
///     assert_eq!(store.stat("c", "o").await?.size, 5);
///     store.close().await
/// })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct AsyncStore<S: ?Sized = Store> {
    store: Arc<S>,
    workers: Workers,
}

impl<S: ?Sized> Clone for AsyncStore<S> {
    fn clone(&self) -> Self {
        self.beside(self.store.clone())
    }
}

impl AsyncStore {
    /// Takes a store, or an `Arc` of one that blocking code goes on using.
    pub fn new(store: impl Into<Arc<Store>>) -> Self {
        Self::over(store.into())
    }

    /// See [`Store::snapshot`]. It has the calls that read.
    pub async fn snapshot(&self, collection: &str) -> Result<AsyncStore<AsyncSnapshot>> {
        let collection = collection.to_owned();
        let snapshot = self.run(move |store| Store::snapshot_owned(store, &collection)).await?;
        Ok(self.beside(Arc::new(AsyncSnapshot(Some(snapshot), self.workers.clone()))))
    }

    /// Gives up this handle, and [unmounts](Store::unmount) the store if it was the last. Dropping
    /// the last one unmounts too, but blocks meanwhile.
    pub async fn close(self) -> Result<()> {
        blocking::unblock(move || Arc::into_inner(self.store).map_or(Ok(()), Store::unmount)).await
    }
}

impl<S: ?Sized> AsyncStore<S> {
    /// Takes any [`Readable`] or [`Writable`].
    pub fn over(store: Arc<S>) -> Self {
        Self { store, workers: Workers::default() }
    }

    fn beside<T: ?Sized>(&self, store: Arc<T>) -> AsyncStore<T> {
        AsyncStore { store, workers: self.workers.clone() }
    }
}

impl<S: ?Sized + Send + Sync + 'static> AsyncStore<S> {
    /// Runs any blocking code with the store. It must not wait for another call of this handle.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<S>) -> T + Send + 'static,
    ) -> T {
        let store = self.store.clone();
        self.workers.spawn(move || work(&store)).await
    }
}

/// Each call that reads one object: its further arguments, and its result.
macro_rules! object_calls {
    ($($call:ident($($argument:ident: $type:ty => $passed:expr),*) -> $result:ty;)*) => {$(
        #[doc = concat!("See [`Store::", stringify!($call), "`].")]
        pub async fn $call(
            &self,
            collection: &str,
            name: impl AsRef<[u8]>,
            $($argument: $type),*
        ) -> Result<$result> {
            let (collection, name) = (collection.to_owned(), name.as_ref().to_vec());
            self.ask(move |store| store.$call(&collection, name, $($passed),*)).await
        }
    )*};
}

impl<S: Readable + 'static> AsyncStore<S> {
    async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn Readable) -> T + Send + 'static,
    ) -> T {
        self.run(|store| call(&**store)).await
    }

    /// See [`Store::collections`].
    pub async fn collections(&self) -> Result<Vec<String>> {
        self.ask(|store| store.collections()).await
    }

    /// See [`Store::statfs`].
    pub async fn statfs(&self) -> Result<Statfs> {
        self.ask(|store| store.statfs()).await
    }

    /// See [`Store::stat_collection`].
    pub async fn stat_collection(&self, collection: &str) -> Result<CollectionStat> {
        let collection = collection.to_owned();
        self.ask(move |store| store.stat_collection(&collection)).await
    }

    /// See [`Store::usage`].
    pub async fn usage(&self, collection: &str) -> Result<crate::CollectionUsage> {
        let collection = collection.to_owned();
        self.ask(move |store| store.usage(&collection)).await
    }

    /// See [`Store::list`].
    pub async fn list(&self, collection: &str, query: Query) -> Result<Page<Vec<u8>>> {
        let collection = collection.to_owned();
        self.ask(move |store| store.list(&collection, &query)).await
    }

    object_calls! {
        stat() -> Stat;
        exists() -> bool;
        version() -> Version;
        incarnation() -> Incarnation;
        read(offset: u64 => offset, len: u64 => len) -> Bytes;
        extents(range: Range<u64> => range, limit: usize => limit) -> Vec<Range<u64>>;
        placements(range: Range<u64> => range, limit: usize => limit) -> Vec<Placement>;
        attr_get(key: impl AsRef<[u8]> + Send + 'static => key) -> Option<Bytes>;
        attr_list(query: Query => &query) -> Page<Entry>;
        omap_get(key: impl AsRef<[u8]> + Send + 'static => key) -> Option<Bytes>;
        omap_list(query: Query => &query) -> Page<Entry>;
        omap_get_header() -> Option<Bytes>;
        freed_by_removal() -> u64;
    }
}

impl<S: Writable + 'static> AsyncStore<S> {
    /// The same handle, for code that takes any kind of store.
    pub fn to_dyn(&self) -> AsyncStore<dyn Writable> {
        self.beside(self.store.clone() as _)
    }

    /// See [`Store::upload`].
    pub async fn upload(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<AsyncUpload> {
        AsyncUpload::start(&self.to_dyn(), collection, name.as_ref()).await
    }
}

impl<S: ?Sized + Writable + 'static> AsyncStore<S> {
    /// Makes any change, and waits until it is durable.
    pub async fn execute(&self, request: WriteRequest) -> Result<()> {
        self.run(|store| store.execute(request)).await?.await
    }

    /// See [`Store::sync`].
    pub async fn sync(&self, collection: &str) -> Result<()> {
        self.execute(WriteRequest::Sync { collection: collection.to_owned() }).await
    }

    /// See [`Store::submit`]. Once this has ended, the transaction has its place in the order. A
    /// refusal is durable, as that of a commit is.
    pub async fn submit(&self, collection: &str, transaction: Transaction) -> Result<Commit> {
        let collection = collection.to_owned();
        self.run(move |store| {
            let sync =
                |name: &str| store.execute(WriteRequest::Sync { collection: name.into() })?.wait();
            let submitted = S::submit(store, &collection, &transaction);
            submitted.map_err(|refusal| transaction.confirm_refusal(&collection, refusal, sync))
        })
        .await
    }

    /// See [`Store::commit`]. A local store takes no thread while the transaction becomes durable.
    pub async fn commit(&self, collection: &str, transaction: Transaction) -> Result<()> {
        self.submit(collection, transaction).await?.await
    }
}

/// A [`Snapshot`] that ends in the background when it is dropped, since that may wait for the store.
#[derive(Debug)]
pub struct AsyncSnapshot(Option<Snapshot<'static>>, Workers);

impl Readable for AsyncSnapshot {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        self.0.as_ref().expect("only the drop takes it").answer(request)
    }
}

impl Drop for AsyncSnapshot {
    fn drop(&mut self) {
        let snapshot = self.0.take();
        drop(self.1.spawn(|| drop(snapshot)));
    }
}

/// An [`Upload`] for async code. If it and its clones are dropped unfinished, its data is freed.
#[derive(Clone, Debug)]
#[must_use = "the object appears only when the upload is finished"]
pub struct AsyncUpload(AsyncStore<Unfinished>);

#[derive(Debug)]
struct Unfinished(Mutex<Option<Upload<'static>>>, Workers);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(upload) = self.0.get_mut().take() {
            drop(self.1.spawn(|| drop(upload)));
        }
    }
}

impl AsyncUpload {
    /// See [`Store::upload`].
    pub async fn start(
        store: &AsyncStore<dyn Writable>,
        collection: &str,
        name: &[u8],
    ) -> Result<Self> {
        let (collection, name, workers) =
            (collection.to_owned(), name.to_vec(), store.workers.clone());
        let start = move |store: &Arc<dyn Writable>| {
            let upload = store.clone().upload_owned(&collection, name);
            upload.map(|upload| Arc::new(Unfinished(Mutex::new(Some(upload)), workers)))
        };
        store.run(start).await.map(|upload| Self(store.beside(upload)))
    }

    /// Runs any calls of the upload.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Upload<'static>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.run(|upload| work(upload.0.lock().as_mut().ok_or_else(ended)?)).await
    }

    /// See [`Upload::append`].
    pub async fn append(&self, data: impl Into<Bytes>) -> Result<()> {
        let data = data.into();
        self.run(|upload| upload.append(data)).await
    }

    /// See [`Upload::finish`].
    pub async fn finish(&self) -> Result<Commit> {
        self.0.run(|upload| upload.0.lock().take().ok_or_else(ended)?.finish()).await
    }

    /// Frees the data now.
    pub async fn abandon(&self) {
        self.0.run(|upload| drop(upload.0.lock().take())).await;
    }
}

fn ended() -> ErrorKind {
    ErrorKind::Unsupported("the upload has been finished or abandoned".into())
}
