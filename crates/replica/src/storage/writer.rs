//! Commits a log's transactions in order, without blocking whoever hands them in.
//!
//! Those that come during a commit go together in the next. After a failure none is written, since
//! it would leave a gap.

use std::mem;
use std::sync::Arc;

use bluestore::{Store, Transaction};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::row::{Changes, Homes};

type Done = Box<dyn FnOnce(bluestore::Result<()>) + Send>;

pub(super) struct Writer {
    store: Arc<Store>,
    homes: Arc<Homes>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: Vec<(Changes, Done)>,
    /// Whether a thread is at work on the queue.
    is_served: bool,
    failure: Option<bluestore::Error>,
}

impl Writer {
    pub(super) fn new(store: Arc<Store>, homes: Arc<Homes>) -> Arc<Self> {
        Arc::new(Self { store, homes, queue: Mutex::default() })
    }

    /// Calls `done` once the changes are durable.
    pub(super) fn start(
        self: &Arc<Self>,
        changes: Changes,
        done: impl FnOnce(bluestore::Result<()>) + Send + 'static,
    ) {
        let mut queue = self.queue.lock();
        queue.waiting.push((changes, Box::new(done)));
        if !mem::replace(&mut queue.is_served, true) {
            let this = self.clone();
            tokio::task::spawn_blocking(move || while this.write_batch() {});
        }
    }

    pub(super) async fn commit(self: &Arc<Self>, rows: Transaction) -> std::io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.start(Changes { rows, ..Changes::default() }, |outcome| drop(done.send(outcome)));
        Ok(outcome.await.map_err(std::io::Error::other)??)
    }

    /// Returns false if there was none.
    fn write_batch(&self) -> bool {
        let mut queue = self.queue.lock();
        let (batch, failure) = (mem::take(&mut queue.waiting), queue.failure.clone());
        let Some(((Changes { rows: last, .. }, _), earlier)) = batch.split_last() else {
            queue.is_served = false;
            return false;
        };
        drop(queue);
        let write = || {
            let payloads = batch.iter().map(|(it, _)| &it.payloads).filter(|it| !it.is_empty());
            let submitted = payloads.map(|payloads| self.store.submit(&self.homes.state, payloads));
            Vec::from_iter(submitted).into_iter().try_for_each(|commit| commit?.wait())?;
            for (changes, _) in earlier {
                drop(self.store.submit_lazily(&self.homes.log, &changes.rows)?);
            }
            self.store.commit(&self.homes.log, last)
        };
        let outcome = failure.map_or_else(write, Err);
        self.queue.lock().failure = outcome.clone().err();
        batch.into_iter().for_each(|(_, done)| done(outcome.clone()));
        true
    }
}
