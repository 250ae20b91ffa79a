//! Commits a log's transactions in order, without blocking whoever hands them in.
//!
//! Those that come during a commit go together in the next. After a failure none is written, since
//! it would leave a gap.

use std::mem;
use std::sync::Arc;

use bluestore::{Store, Transaction};
use parking_lot::Mutex;
use tokio::sync::oneshot;

type Done = Box<dyn FnOnce(bluestore::Result<()>) + Send>;

pub(super) struct Writer {
    store: Arc<Store>,
    collection: String,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<(Transaction, Done)>,
    /// Whether a thread is at work on the queue.
    is_served: bool,
    failure: Option<bluestore::Error>,
}

impl Writer {
    pub(super) fn new(store: Arc<Store>, collection: String) -> Arc<Self> {
        Arc::new(Self { store, collection, queue: Mutex::default() })
    }

    /// Calls `done` once the transaction is durable.
    pub(super) fn start(
        self: &Arc<Self>,
        transaction: Transaction,
        done: impl FnOnce(bluestore::Result<()>) + Send + 'static,
    ) {
        let mut queue = self.queue.lock();
        queue.waiting.push((transaction, Box::new(done)));
        if !mem::replace(&mut queue.is_served, true) {
            let this = self.clone();
            tokio::task::spawn_blocking(move || while this.write_batch() {});
        }
    }

    pub(super) async fn commit(self: &Arc<Self>, transaction: Transaction) -> std::io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.start(transaction, |outcome| drop(done.send(outcome)));
        Ok(outcome.await.map_err(std::io::Error::other)??)
    }

    /// Returns false if there was none.
    fn write_batch(&self) -> bool {
        let mut queue = self.queue.lock();
        let (batch, failure) = (mem::take(&mut queue.waiting), queue.failure.clone());
        let Some(((last, _), earlier)) = batch.split_last() else {
            queue.is_served = false;
            return false;
        };
        drop(queue);
        let write = || {
            for (transaction, _) in earlier {
                drop(self.store.submit_lazily(&self.collection, transaction)?);
            }
            self.store.commit(&self.collection, last)
        };
        let outcome = failure.map_or_else(write, Err);
        self.queue.lock().failure = outcome.clone().err();
        batch.into_iter().for_each(|(_, done)| done(outcome.clone()));
        true
    }
}
