//! The state that a replica has now, for all who use it. Its calls block.
//!
//! Each call holds `record` for reading, so the collection is not replaced under it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use bluestore::{Bytes, Query, Store, Transaction, Version, WriteRequest};
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::applier::Applier;
use super::copy::{ReceivedState, StateSnapshot};
use super::names::{self, OLD_VERSION, STATE};
use super::refusal::ApplyError;
use super::summary::Summary;
use super::translate::translate;
use super::view::{Answer, View};
use super::weigh;
use crate::model::raft::{Entry, SnapshotMeta};
use crate::model::{GroupId, GroupRead, LogIndex, Outcome, Window, decode};
use crate::storage::{Directory, Record, Scratch};

const WINDOWS_KEPT: usize = 32;

pub(crate) struct State {
    directory: Directory,
    group: GroupId,
    /// Locked before `applier`.
    record: RwLock<Record>,
    applier: Mutex<Applier>,
    summary: Arc<Mutex<Summary>>,
    /// Whether it lacks entries that Raft takes for applied, until its replacement is in place.
    is_withheld: AtomicBool,
    /// What the latest `Repair` entries have read, for a peer that could not.
    windows: Mutex<VecDeque<(LogIndex, Window)>>,
}

impl State {
    pub(crate) fn create(store: &Store, record: &Record) -> io::Result<()> {
        Applier::create(store, &record.state)
    }

    pub(crate) fn open(directory: Directory, record: Record) -> io::Result<Self> {
        let view = View { store: directory.store(), state: &record.state };
        move_versions(view)?;
        let applier = Applier::load(view)?;
        let (summary, applier) = (applier.summary(), applier.into());
        let (group, (is_withheld, windows)) = (record.group, Default::default());
        Ok(Self { directory, group, record: record.into(), applier, summary, is_withheld, windows })
    }

    pub(crate) fn record(&self) -> Record {
        self.record.read().clone()
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        self.directory.store()
    }

    pub(super) fn group(&self) -> GroupId {
        self.group
    }

    pub(super) fn with<T>(&self, work: impl FnOnce(View<'_>) -> T) -> T {
        work(View { store: self.store(), state: &self.record.read().state })
    }

    pub(crate) fn meta(&self) -> SnapshotMeta {
        self.applier.lock().meta().clone()
    }

    /// It does not wait for the store, so async code may call it.
    pub(crate) fn summary(&self) -> MutexGuard<'_, Summary> {
        self.summary.lock()
    }

    pub(crate) fn is_withheld(&self) -> bool {
        self.is_withheld.load(SeqCst)
    }

    /// How much metadata the change's clones would copy now. Nothing, if it would fail.
    pub(crate) fn weigh_clones(&self, change: &WriteRequest) -> u64 {
        self.with(|view| weigh::clones(view, &translate(view, change, 0)?)).unwrap_or(0)
    }

    /// `None` while it is withheld.
    pub(crate) fn read(&self, request: GroupRead) -> Option<Result<Answer, ApplyError>> {
        self.with(|view| (!self.is_withheld()).then(|| view.read(request)))
    }

    /// The hidden objects of the first uploads, each with its version.
    pub(crate) fn uploads(&self) -> bluestore::Result<Vec<(Bytes, Version)>> {
        self.with(|view| {
            let ids = view.list(names::UPLOADS, &Query::all())?.items.into_iter();
            let objects = ids.map(|id| names::within(names::UPLOADS, &id));
            objects.map(|name| Ok((name.clone(), view.store.version(view.state, name)?))).collect()
        })
    }

    pub(crate) fn freeze(&self) -> io::Result<StateSnapshot> {
        self.with(|view| StateSnapshot::new(self.store(), view.state))
    }

    pub(crate) fn window_of(&self, index: LogIndex) -> Option<Window> {
        self.windows.lock().iter().find(|(at, _)| *at == index).map(|(_, window)| window.clone())
    }
}

/// For the state machine alone.
impl State {
    /// How far the state has come, once that is durable.
    pub(super) fn make_durable(&self) -> io::Result<SnapshotMeta> {
        self.with(|view| {
            let meta = self.meta();
            view.store.commit(view.state, &Transaction::new())?;
            Ok(meta)
        })
    }

    pub(super) fn apply(&self, entry: &Entry) -> bluestore::Result<Outcome> {
        self.with(|view| self.applier.lock().apply(view, entry))
    }

    pub(super) fn keep_window(
        &self,
        index: LogIndex,
        object: &[u8],
        offset: u64,
    ) -> bluestore::Result<()> {
        let window = self.with(|view| view.read_window(object, offset))?;
        let mut windows = self.windows.lock();
        windows.truncate(WINDOWS_KEPT - 1);
        windows.push_front((index, window));
        Ok(())
    }

    pub(super) fn withhold(&self) {
        self.is_withheld.store(true, SeqCst);
    }

    pub(super) fn replace(&self, received: ReceivedState) -> io::Result<()> {
        let collection = received.into_collection();
        let applier = Applier::load(View { store: self.store(), state: collection.name() })?;
        let mut record = self.record.write();
        // After a failed commit, either may be the one in use.
        let new = Record { state: collection.keep(), ..record.clone() };
        self.directory.replace(&record, &new)?;
        self.applier.lock().replace(applier);
        self.is_withheld.store(false, SeqCst);
        drop(Scratch::new(self.store().clone(), std::mem::replace(&mut *record, new).state));
        Ok(())
    }
}

/// Upgrades a state that keeps its objects' versions in attributes.
///
/// Gives each object the version that its attribute has, in place of the attribute. [`STATE`] is
/// assigned one last, so after a crash the next start goes on.
fn move_versions(View { store, state }: View<'_>) -> io::Result<()> {
    if store.version(state, STATE)?.assigned().is_some() {
        return Ok(());
    }
    for name in Query::all().items(|query| store.list(state, query)) {
        let (name, mut change) = (name?, Transaction::new());
        if let Some(index) = store.attr_get(state, &name, OLD_VERSION)? {
            change.assign_version(decode(&index)?).attr_remove(name, OLD_VERSION);
            drop(store.submit_lazily(state, &change)?);
        }
    }
    Ok(store.commit(state, Transaction::new().assign_version(0).touch(STATE))?)
}
