//! Collections that nothing refers to, yet or any more. A node's start removes those that are left.

use std::sync::Arc;

use bluestore::{Query, Store, Transaction};
use tokio::runtime::Handle;

/// A collection that is removed when this is dropped, unless it was [kept](Self::keep).
#[derive(Debug)]
pub(crate) struct Scratch {
    store: Arc<Store>,
    name: Option<String>,
}

impl Scratch {
    pub(crate) fn new(store: Arc<Store>, name: String) -> Self {
        Self { store, name: Some(name) }
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    pub(crate) fn keep(mut self) -> String {
        self.name.take().unwrap_or_default()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let (Some(name), Ok(runtime)) = (self.name.take(), Handle::try_current()) else { return };
        let store = self.store.clone();
        runtime.spawn_blocking(move || {
            if let Err(error) = discard(&store, &name) {
                tracing::warn!(%error, "an unused collection keeps its space until the next start");
            }
        });
    }
}

/// Removes a collection with all its objects.
pub(crate) fn discard(store: &Store, collection: &str) -> bluestore::Result<()> {
    let mut query = Some(Query::all());
    while let Some(page) = query.map(|query| store.list(collection, &query)).transpose()? {
        let mut removal = Transaction::new();
        page.items.iter().for_each(|name| _ = removal.remove(name));
        drop(store.submit(collection, &removal)?);
        query = page.next;
    }
    store.commit(collection, Transaction::new().remove_collection())
}
