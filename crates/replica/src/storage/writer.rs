//! Commits a log's transactions in order, without blocking whoever hands them in.
//!
//! Those that come during a commit go together in the next. After a failure none is written, since
//! it would leave a gap.
//!
//! One thread writes the small entries of all of a node's logs, with one flush for all that wait. A
//! log with slower work gets a thread of its own for that, so that it holds up no other.

use std::mem;
use std::sync::{Arc, Weak};

use bluestore::{Commit, Operation, Store, Transaction};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::row::{Changes, Homes};

type Done = Box<dyn FnOnce(bluestore::Result<()>) + Send>;

type Batch = Vec<(Changes, Done)>;

/// The logs that wait for the thread which they share.
#[derive(Default)]
pub(crate) struct SharedWriter(Mutex<Waiting<Weak<Writer>>>);

pub(super) struct Writer {
    shared: Arc<SharedWriter>,
    store: Arc<Store>,
    homes: Arc<Homes>,
    queue: Mutex<Waiting<(Changes, Done)>>,
    failure: Mutex<Option<bluestore::Error>>,
}

struct Waiting<T> {
    items: Vec<T>,
    /// Whether a thread is at work on them, or soon will be.
    is_served: bool,
}

impl<T> Default for Waiting<T> {
    fn default() -> Self {
        Self { items: Vec::new(), is_served: false }
    }
}

impl<T> Waiting<T> {
    /// Returns whether the caller must find a thread for it.
    fn push(&mut self, item: T) -> bool {
        self.items.push(item);
        !mem::replace(&mut self.is_served, true)
    }

    /// For the thread, when it has done those that it took.
    fn goes_on(&mut self) -> bool {
        self.is_served = !self.items.is_empty();
        self.is_served
    }
}

impl SharedWriter {
    fn add(self: &Arc<Self>, writer: &Arc<Writer>) {
        if self.0.lock().push(Arc::downgrade(writer)) {
            let this = self.clone();
            tokio::task::spawn_blocking(move || {
                while this.0.lock().goes_on() {
                    let writers = mem::take(&mut this.0.lock().items);
                    write_together(writers.iter().filter_map(Weak::upgrade).collect());
                }
            });
        }
    }
}

impl Writer {
    pub(super) fn new(
        shared: Arc<SharedWriter>,
        store: Arc<Store>,
        homes: Arc<Homes>,
    ) -> Arc<Self> {
        Arc::new(Self { shared, store, homes, queue: Mutex::default(), failure: None.into() })
    }

    /// Calls `done` once the changes are durable.
    pub(super) fn start(
        self: &Arc<Self>,
        changes: Changes,
        done: impl FnOnce(bluestore::Result<()>) + Send + 'static,
    ) {
        if self.queue.lock().push((changes, Box::new(done))) {
            self.find_thread();
        }
    }

    pub(super) async fn commit(self: &Arc<Self>, rows: Transaction) -> std::io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.start(Changes { rows, ..Changes::default() }, |outcome| drop(done.send(outcome)));
        Ok(outcome.await.map_err(std::io::Error::other)??)
    }

    fn find_thread(self: &Arc<Self>) {
        if self.queue.lock().items.iter().all(|(changes, _)| only_sets_rows(changes)) {
            self.shared.add(self);
        } else {
            let this = self.clone();
            tokio::task::spawn_blocking(|| write_together(vec![this]));
        }
    }

    /// Gives the commit to wait for, unless `flushes`.
    fn write(&self, batch: &Batch, flushes: bool) -> bluestore::Result<Option<Commit>> {
        self.failure.lock().clone().map_or(Ok(()), Err)?;
        let payloads = batch.iter().map(|(it, _)| &it.payloads).filter(|it| !it.is_empty());
        let submitted = payloads.map(|payloads| self.store.submit(&self.homes.state, payloads));
        Vec::from_iter(submitted).into_iter().try_for_each(|commit| commit?.wait())?;
        let Some(((Changes { rows: last, .. }, _), earlier)) = batch.split_last() else {
            return Ok(None);
        };
        for (changes, _) in earlier {
            drop(self.store.submit_lazily(&self.homes.log, &changes.rows)?);
        }
        match flushes {
            true => self.store.commit(&self.homes.log, last).map(|()| None),
            false => self.store.submit_lazily(&self.homes.log, last).map(Some),
        }
    }

    fn finish(self: &Arc<Self>, batch: Batch, written: bluestore::Result<Option<Commit>>) {
        // Another log's flush has usually made it durable, but may have overtaken it.
        let wait = |lazy: Commit| self.store.sync(&self.homes.log).and_then(|()| lazy.wait());
        let outcome = written.and_then(|lazy| lazy.map_or(Ok(()), wait));
        *self.failure.lock() = outcome.clone().err();
        batch.into_iter().for_each(|(_, done)| done(outcome.clone()));
        if self.queue.lock().goes_on() {
            self.find_thread();
        }
    }
}

fn only_sets_rows(changes: &Changes) -> bool {
    let is_row = |it| matches!(it, Operation::OmapSet { .. });
    changes.payloads.is_empty() && changes.rows.operations().all(is_row)
}

/// The last one's flush is for all.
fn write_together(writers: Vec<Arc<Writer>>) {
    let write = |(writer, later): (&Arc<Writer>, usize)| {
        let batch = mem::take(&mut writer.queue.lock().items);
        (writer.write(&batch, later == 0), batch)
    };
    let written: Vec<_> = writers.iter().zip((0..writers.len()).rev()).map(write).collect();
    for (writer, (written, batch)) in writers.iter().zip(written) {
        writer.finish(batch, written);
    }
}
