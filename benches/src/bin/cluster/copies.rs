//! The least that copies cost on one disk: stores in one process, with no network and no log.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender, SyncSender};
use std::thread::Scope;

use anyhow::Result;
use bluestore::{Store, Transaction};

/// How many commits the slowest store may be behind.
const MAX_LAG: usize = 4;

struct Order {
    transaction: Arc<Transaction>,
    done: Sender<bluestore::Result<()>>,
}

/// One caller's way to all stores. It has a thread for each, which commits as a lone caller does.
pub(crate) struct Copies(Vec<SyncSender<Order>>);

impl Copies {
    pub(crate) fn start<'a>(
        scope: &'a Scope<'a, '_>,
        stores: &'a [Store],
        collection: &'a str,
    ) -> Self {
        let start = |store: &'a Store| {
            let (sender, orders) = mpsc::sync_channel(MAX_LAG);
            scope.spawn(move || {
                for Order { transaction, done } in orders {
                    // The last store's answer finds nobody waiting.
                    drop(done.send(store.commit(collection, &transaction)));
                }
            });
            sender
        };
        Self(stores.iter().map(start).collect())
    }

    /// Waits for most of the stores.
    pub(crate) fn commit(&self, transaction: Transaction) -> Result<()> {
        let (transaction, (done, outcomes)) = (Arc::new(transaction), mpsc::channel());
        for (store, done) in self.0.iter().zip(std::iter::repeat(done)) {
            store.send(Order { transaction: transaction.clone(), done })?;
        }
        (0..=self.0.len() / 2).try_for_each(|_| Ok(outcomes.recv()??))
    }
}
