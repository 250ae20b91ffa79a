//! One replica's state, for all who use it. Its calls block, unless they say otherwise.

use std::io;
use std::sync::Arc;

use bluestore::{
    Bytes, ObjectRequest, Operation, Query, ReadReply, ReadRequest, Stat, Store, Transaction,
    Version,
};
use openraft::{EntryPayload, LogIdOptionExt};
use parking_lot::{Mutex, MutexGuard, RwLock};
use tokio::sync::watch;

use super::applier::Applier;
use super::blocks::{overwrite, rebuilding};
use super::damage::Damage;
use super::integrity::{Ending, Integrity, Status};
use super::names::{self, BASIS, STATE};
use super::refusal::ApplyError;
use super::settings::Settings;
use super::snapshot::StateSnapshot;
use super::summary::Summary;
use super::upgrade::move_versions;
use super::view::{Answer, View};
use crate::model::raft::{Entry, LogId, SnapshotMeta};
use crate::model::{
    Basis, Command, GroupRead, LogIndex, Outcome, Place, ScrubProgress, Window, decode, encode,
};
use crate::storage::{Directory, Record};

pub(crate) struct State {
    store: Arc<Store>,
    record: Record,
    applier: Mutex<Applier>,
    summary: Arc<Mutex<Summary>>,
    /// Its integrity changes only under the applier's lock.
    status: watch::Sender<Status>,
    /// Readers hold it, so that the state is not torn under them. It is locked after `applier`.
    readers: RwLock<()>,
    damage: Arc<Damage>,
    settings: Mutex<Settings>,
    /// As of the last `Scrub` entry, until the leader asks about it.
    to_scrub: Mutex<Option<(LogIndex, Place, StateSnapshot)>>,
}

impl State {
    pub(crate) fn create(store: &Store, record: &Record) -> io::Result<()> {
        Applier::create(store, &record.state)
    }

    pub(crate) fn open(directory: Directory, record: Record) -> io::Result<Self> {
        let (store, damage) = (directory.store().clone(), Arc::<Damage>::default());
        move_versions(&store, &record.state)?;
        let applier = Applier::load(store.clone(), &record.state, damage.clone())?;
        let (integrity, settings) = match store.attr_get(&record.state, STATE, BASIS)? {
            Some(basis) => (Integrity::Torn(decode(&basis)?), Settings::default()),
            None => {
                (Integrity::Whole, Settings::load(View { store: &*store, state: &record.state })?)
            }
        };
        Ok(Self {
            store,
            record,
            summary: applier.summary(),
            applier: applier.into(),
            status: watch::Sender::new(Status::new(integrity)),
            readers: RwLock::default(),
            damage,
            settings: settings.into(),
            to_scrub: None.into(),
        })
    }

    pub(super) fn view(&self) -> View<'_> {
        View { store: &*self.store, state: &self.record.state }
    }

    /// `None` unless the state is whole.
    fn while_whole<T>(&self, work: impl FnOnce(View<'_>) -> T) -> Option<T> {
        let _reader = self.readers.read();
        let is_whole = self.status.borrow().is_whole();
        is_whole.then(|| work(self.view()))
    }

    pub(crate) fn meta(&self) -> SnapshotMeta {
        self.applier.lock().meta().clone()
    }

    pub(crate) fn read(&self, request: GroupRead) -> Option<Result<Answer, ApplyError>> {
        self.while_whole(|view| view.read(request))
    }

    pub(crate) fn snapshot(&self) -> io::Result<StateSnapshot> {
        let take = |_: View<'_>| StateSnapshot::new(&self.store, &self.record, self.damage.clone());
        self.while_whole(take).unwrap_or_else(|| Err(io::Error::other("it is being refilled")))
    }

    /// The start of the slice that the `Scrub` at this index is for, and the state as it was there.
    pub(crate) fn take_slice(&self, index: LogIndex) -> Option<(Place, StateSnapshot)> {
        let _applied = self.applier.lock();
        self.to_scrub.lock().take_if(|(at, ..)| *at == index).map(|(_, from, it)| (from, it))
    }

    /// The damaged windows whose repair is to be tried now.
    pub(crate) fn due_repairs(&self) -> bluestore::Result<Vec<Place>> {
        self.while_whole(|view| self.damage.take_due(view)).unwrap_or(Ok(Vec::new()))
    }

    /// The hidden objects of the first uploads, each with its version.
    pub(crate) fn uploads(&self) -> bluestore::Result<Vec<(Bytes, Version)>> {
        let view = self.view();
        let ids = view.list(names::UPLOADS, &Query::all())?.items.into_iter();
        let objects = ids.map(|id| names::within(names::UPLOADS, &id));
        objects.map(|name| Ok((name.clone(), view.store.version(view.state, name)?))).collect()
    }
}

/// These do not wait for the store, so async code may call them.
impl State {
    pub(crate) fn record(&self) -> Record {
        self.record.clone()
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub(crate) fn summary(&self) -> MutexGuard<'_, Summary> {
        self.summary.lock()
    }

    pub(crate) fn damage(&self) -> &Damage {
        &self.damage
    }

    /// The answer to a read of data, if the state is whole and has that in memory.
    pub(crate) fn read_cached(&self, request: &GroupRead) -> Option<ReadReply> {
        let GroupRead::Objects(ReadRequest::Object { collection, name, request }) = request else {
            return None;
        };
        let &ObjectRequest::Read { offset, len } = request else { return None };
        let _reader = self.readers.try_read().filter(|_| !self.is_torn())?;
        let object = names::object(collection, name).ok()?;
        self.store.read_cached(&self.record.state, object, offset, len).map(ReadReply::Data)
    }

    pub(crate) fn quota_of(&self, collection: &str) -> Option<u64> {
        self.settings.lock().quotas.get(collection).copied()
    }

    pub(crate) fn scrub_progress(&self) -> ScrubProgress {
        self.settings.lock().scrub.clone()
    }

    pub(super) fn status(&self) -> &watch::Sender<Status> {
        &self.status
    }

    pub(crate) fn needs_refill(&self) -> bool {
        self.status.borrow().needs_refill()
    }

    pub(crate) fn is_torn(&self) -> bool {
        !self.status.borrow().is_whole()
    }

    /// About how much a torn state must still grow. Its collection also has the log's `payloads`.
    pub(crate) fn yet_to_refill(&self, payloads: u64) -> u64 {
        let Status { integrity: Integrity::Torn(_), refill_size, .. } = *self.status.borrow()
        else {
            return 0;
        };
        let usage = self.store.usage(&self.record.state).map_or(0, |usage| usage.allocated);
        refill_size.saturating_sub(usage.saturating_sub(payloads))
    }

    /// Whether it is being refilled, or waits for that.
    pub(crate) fn is_withheld(&self) -> bool {
        let status = self.status.borrow();
        status.needs_refill() || !status.is_whole()
    }

    /// Has all its objects compared with another replica's, and made the same. It serves until then.
    pub(crate) fn distrust(&self) {
        self.status.send_modify(|status| status.is_distrusted = true);
    }

    pub(crate) fn close(&self) {
        self.status.send_modify(|status| status.is_closed = true);
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.status.borrow().is_closed
    }

    pub(super) fn basis(&self) -> Basis {
        let applied = self.summary().applied();
        self.status.borrow().basis(applied)
    }

    pub(super) fn resume(&self) {
        self.status.send_modify(|status| status.is_paused = false);
    }
}

/// For the state machine and the refill.
impl State {
    /// How far the state has come, once that is durable.
    pub(super) fn make_durable(&self) -> io::Result<SnapshotMeta> {
        let meta = self.meta();
        self.store.commit(&self.record.state, &Transaction::new())?;
        Ok(meta)
    }

    /// `None` while a refill has the state.
    fn while_applying<T>(&self, work: impl FnOnce(&mut Applier) -> T) -> Option<T> {
        let mut applier = self.applier.lock();
        let is_free = Some(self.status.borrow()).is_some_and(|it| it.is_whole() && !it.is_paused);
        is_free.then(|| work(&mut applier))
    }

    pub(super) fn apply(&self, entry: &Entry) -> bluestore::Result<Option<Outcome>> {
        let apply = |applier: &mut Applier| {
            let outcome = applier.apply(self.view(), entry)?;
            self.status.send_if_modified(|status| status.stuck_at.take().is_some());
            self.note(entry, &outcome);
            Ok(outcome)
        };
        self.while_applying(apply).transpose()
    }

    /// Keeps what is in memory up to date with an entry that has been applied.
    fn note(&self, entry: &Entry, outcome: &Outcome) {
        match &entry.payload {
            EntryPayload::Normal(Command::Change(_, change))
                if *outcome == Outcome::Decided(Ok(())) && change.affects_quota() =>
            {
                // The entry may be a repeat, so the state knows better. A failure shows elsewhere.
                let Ok(quota) = self.view().quota(&change.collection) else { return };
                let quotas = &mut self.settings.lock().quotas;
                quotas.remove(&change.collection);
                quotas.extend(quota.map(|quota| (change.collection.clone(), quota)));
            }
            EntryPayload::Normal(Command::Scrub(progress)) => {
                self.settings.lock().scrub = progress.clone();
                let slice = |from| Some((entry.log_id.index, from, self.snapshot().ok()?));
                *self.to_scrub.lock() = progress.next.clone().and_then(slice);
            }
            _ => {}
        }
    }

    /// Reads the window of a `Repair`, and keeps it for the peers.
    pub(super) fn start_repair(
        &self,
        index: LogIndex,
        place: &Place,
    ) -> bluestore::Result<Option<Window>> {
        let read = |_: &mut Applier| {
            self.damage.read(self.view(), &place.object, Window::around(place.offset))
        };
        let window = self.while_applying(read).transpose()?;
        Ok(window.inspect(|window| self.damage.keep_window(index, window.clone())))
    }

    /// Writes blocks anew. That changes neither what the object holds, nor its version.
    pub(super) fn rewrite(
        &self,
        object: &Bytes,
        blocks: Vec<(u64, Bytes)>,
    ) -> bluestore::Result<()> {
        let rewrite = |_: &mut Applier| {
            let Stat { size, version, frozen, .. } = self.store.stat(&self.record.state, object)?;
            let mut change = rebuilding(version.assigned().unwrap_or(0));
            change.thaw(object);
            for (offset, data) in blocks {
                overwrite(&mut change, object, size, Window { offset, data, bad: Vec::new() });
            }
            frozen.inspect(|_| {
                _ = change.push(Operation::Freeze { name: object.clone(), id: frozen })
            });
            self.store.commit(&self.record.state, &change)
        };
        self.while_applying(rewrite).unwrap_or(Ok(()))
    }

    /// Stops applying entries, and gives the one that a refill must not go back behind.
    pub(super) fn pause(&self) -> Option<LogId> {
        let applier = self.applier.lock();
        self.status.send_modify(|status| status.is_paused = true);
        let status = self.status.borrow();
        let filled = Status { is_distrusted: false, ..status.clone() }.basis(None).entry();
        applier.meta().last_log_id.max(status.stuck_at).max(filled).max(status.skipped)
    }

    /// No refill may be under way but the caller's.
    pub(crate) fn tear(&self, basis: Basis) -> bluestore::Result<()> {
        let (_applier, _readers) = (self.applier.lock(), self.readers.write());
        self.status.send_modify(|status| {
            status.integrity = Integrity::Torn(basis);
            status.is_distrusted &= basis.entry().is_some();
        });
        *self.to_scrub.lock() = None;
        self.store.commit(&self.record.state, rebuilding(0).attr_set(STATE, BASIS, encode(&basis)))
    }

    pub(super) fn end_refill(&self, ending: Ending) -> bluestore::Result<()> {
        self.tear(ending.meta.last_log_id.map_or(Basis::Nothing, Basis::AsOf))?;
        let (_applier, filled) = (self.applier.lock(), Integrity::Filled(ending.into()));
        self.status.send_modify(|status| (status.integrity, status.stuck_at) = (filled, None));
        Ok(())
    }

    /// Makes a filled state whole if it has only entries before `next`, which Raft takes for applied.
    /// Returns whether it is whole.
    pub(super) fn make_whole(&self, next: LogIndex) -> io::Result<bool> {
        let mut applier = self.applier.lock();
        let status = self.status.borrow().clone();
        match &status.integrity {
            Integrity::Filled(ending)
                if !status.is_paused && ending.meta.last_log_id.next_index() <= next =>
            {
                self.store.commit(&self.record.state, &ending.change)?
            }
            _ => return Ok(status.is_whole()),
        }
        applier.reload(&self.record.state)?;
        *self.settings.lock() = Settings::load(self.view())?;
        self.status.send_modify(|status| status.integrity = Integrity::Whole);
        Ok(true)
    }

    /// For after a refill, which may have taken the state no further than Raft is.
    pub(crate) fn make_whole_if_due(&self) -> io::Result<()> {
        let skipped = self.status.borrow().skipped;
        self.make_whole(self.meta().last_log_id.max(skipped).next_index()).map(drop)
    }

    /// Passes over an entry that a filled state has already, and says whether it has.
    pub(super) fn skip(&self, id: LogId) -> bool {
        let _applier = self.applier.lock();
        self.status.send_if_modified(|status| {
            let has_it = |it: &Ending| Some(id) <= it.meta.last_log_id;
            let skips = !status.is_paused
                && matches!(&status.integrity, Integrity::Filled(it) if has_it(it));
            status.skipped = status.skipped.max(skips.then_some(id));
            skips
        })
    }
}
