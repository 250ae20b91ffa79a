//! The store and the collection, for work that runs on the store's pool of threads.

use std::sync::Arc;

use bluestore::{AsyncStore, Store, Transaction};
use object_store::Result;

use crate::error::convert;

#[derive(Clone, Debug)]
pub(crate) struct Place {
    store: AsyncStore,
    collection: Arc<str>,
}

impl Place {
    pub(crate) fn new(store: AsyncStore, collection: &str) -> Self {
        Self { store, collection: collection.into() }
    }

    pub(crate) fn collection(&self) -> &str {
        &self.collection
    }

    /// Runs `work`, and answers once all that it has seen is durable. Otherwise a caller could act on
    /// an object, or on its absence, that a crash takes back.
    pub(crate) async fn answer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Store>, &str) -> bluestore::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(|store, collection| {
            let answer = work(store, collection);
            store.sync(collection).and(answer)
        })
        .await
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Store>, &str) -> bluestore::Result<T> + Send + 'static,
    ) -> Result<T> {
        let collection = self.collection.clone();
        self.store.run(move |store| work(store, &collection)).await.map_err(convert)
    }

    pub(crate) async fn commit(&self, transaction: Transaction) -> Result<()> {
        self.store.commit(&self.collection, transaction).await.map_err(convert)
    }
}

/// Holds a snapshot or an upload, whose drop may wait for the store, and so is done on the pool.
#[derive(Debug)]
pub(crate) struct Offloaded<T: Send + 'static>(Option<T>);

impl<T: Send> Offloaded<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }

    pub(crate) fn get_mut(&mut self) -> Option<&mut T> {
        self.0.as_mut()
    }

    pub(crate) fn take(&mut self) -> Option<T> {
        self.0.take()
    }
}

impl<T: Send> Drop for Offloaded<T> {
    fn drop(&mut self) {
        if let Some(value) = self.0.take() {
            blocking::unblock(move || drop(value)).detach();
        }
    }
}
