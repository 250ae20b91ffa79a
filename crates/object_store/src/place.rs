//! The store and the collection, for work that runs on the store's pool of threads.

use std::sync::Arc;

use bluestore::{AsyncStore, AsyncUpload, Transaction, Version, Writable};
use object_store::Result;

use crate::error::convert;

#[derive(Clone, Debug)]
pub(crate) struct Place {
    store: AsyncStore<dyn Writable>,
    collection: Arc<str>,
}

impl Place {
    pub(crate) fn new(store: AsyncStore<dyn Writable>, collection: &str) -> Self {
        Self { store, collection: collection.into() }
    }

    pub(crate) fn collection(&self) -> &str {
        &self.collection
    }

    /// Runs `work`, and answers once all that it has seen is durable. Otherwise a caller could act on
    /// an object, or on its absence, that a crash takes back.
    pub(crate) async fn answer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<dyn Writable>, &str) -> bluestore::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(|store, collection| {
            let answer = work(store, collection);
            store.sync(collection).and(answer)
        })
        .await
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<dyn Writable>, &str) -> bluestore::Result<T> + Send + 'static,
    ) -> Result<T> {
        let collection = self.collection.clone();
        self.store.run(move |store| work(store, &collection)).await.map_err(convert)
    }

    /// Returns the version of the objects that it has changed.
    pub(crate) async fn commit(&self, transaction: Transaction) -> Result<Option<Version>> {
        let commit = self.store.submit(&self.collection, transaction).await.map_err(convert)?;
        let version = commit.version();
        commit.await.map(|()| version).map_err(convert)
    }

    pub(crate) async fn upload(&self, name: &str) -> Result<AsyncUpload> {
        AsyncUpload::start(&self.store, &self.collection, name.as_bytes()).await.map_err(convert)
    }
}

/// For a read from a snapshot, which a cluster loses with the node that holds it.
pub(crate) fn anew_if_overtaken<T>(
    read: impl Fn() -> bluestore::Result<T>,
) -> bluestore::Result<T> {
    const ATTEMPTS: usize = 4;
    let is_overtaken =
        |error: &bluestore::Error| matches!(error.kind(), bluestore::ErrorKind::ChangedWhileRead);
    let mut outcomes = (1..ATTEMPTS).map(|_| read());
    outcomes.find(|it| !it.as_ref().is_err_and(is_overtaken)).unwrap_or_else(&read)
}
