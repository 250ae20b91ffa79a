//! Applies one entry, as one transaction of the store.
//!
//! That transaction also says that the entry is applied, and what its session is told. So it needs
//! no flush: after a crash the state is whole as of some entry, and the log has the rest.

use std::collections::HashSet;
use std::sync::Arc;
use std::{io, mem};

use bluestore::{Operation, RemoteCause, Store, Transaction, WriteRequest};
use openraft::EntryPayload;
use parking_lot::Mutex;

use super::blocks::old_data_needed;
use super::damage::Damage;
use super::names::{APPLIED, COLLECTIONS, MEMBERSHIP, SCRUB, STATE};
use super::refusal::ApplyError;
use super::sessions::{Last, Sessions};
use super::summary::{Summary, fingerprint};
use super::translate::{Rules, translate};
use super::view::View;
use super::{incarnations, weigh};
use crate::model::payload::{self, Layout};
use crate::model::raft::{Entry, LogId, Membership, SnapshotMeta};
use crate::model::{BLOCK, Command, Outcome, Ticket, decode, encode};

pub(super) struct Applier {
    store: Arc<Store>,
    damage: Arc<Damage>,
    meta: SnapshotMeta,
    sessions: Sessions,
    /// Those that exist and have been committed to. The store does not cache that.
    collections: HashSet<String>,
    summary: Arc<Mutex<Summary>>,
}

/// How far a state has come.
pub(super) fn read_meta(View { store, state }: View<'_>) -> io::Result<SnapshotMeta> {
    let attribute = |key| store.attr_get(state, STATE, key);
    let last_log_id = attribute(APPLIED)?.map(|bytes| decode(&bytes)).transpose()?;
    let membership = attribute(MEMBERSHIP)?.map(|bytes| decode(&bytes)).transpose()?;
    Ok(SnapshotMeta { last_log_id, last_membership: membership.unwrap_or_default() })
}

impl Applier {
    pub(super) fn create(store: &Store, state: &str) -> io::Result<()> {
        let mut first = Transaction::new();
        first.create_collection().assign_version(0).create(STATE).create(COLLECTIONS);
        Ok(store.commit(state, &first)?)
    }

    pub(super) fn load(store: Arc<Store>, state: &str, damage: Arc<Damage>) -> io::Result<Self> {
        let view = View { store: &*store, state };
        let meta = read_meta(view)?;
        let summary = Arc::new(Summary::load(view, &meta)?.into());
        let (sessions, collections) = (Sessions::load(&store, state)?, HashSet::new());
        Ok(Self { meta, sessions, collections, summary, store, damage })
    }

    pub(super) fn meta(&self) -> &SnapshotMeta {
        &self.meta
    }

    /// Its lock is never held while the store is waited for.
    pub(super) fn summary(&self) -> Arc<Mutex<Summary>> {
        self.summary.clone()
    }

    /// For after a refill. Those who share the summary see the new one.
    pub(super) fn reload(&mut self, state: &str) -> io::Result<()> {
        let new = Self::load(self.store.clone(), state, self.damage.clone())?;
        mem::swap(&mut *self.summary.lock(), &mut *new.summary.lock());
        (self.meta, self.sessions, self.collections) = (new.meta, new.sessions, new.collections);
        Ok(())
    }

    /// After an error nothing has changed.
    pub(super) fn apply(&mut self, view: View<'_>, entry: &Entry) -> bluestore::Result<Outcome> {
        let (id, mut stored) = (entry.log_id, Transaction::new());
        stored.assign_version(id.index);
        let mut membership = None;
        match &entry.payload {
            EntryPayload::Normal(Command::Write(ticket, request)) => {
                return self.apply_change(view, entry, ticket, (Rules::Earlier, request));
            }
            EntryPayload::Normal(Command::Change(ticket, change)) => {
                return self.apply_change(
                    view,
                    entry,
                    ticket,
                    (Rules::of(change), &change.request),
                );
            }
            EntryPayload::Normal(Command::Scrub(progress)) => {
                _ = stored.attr_set(STATE, SCRUB, encode(progress))
            }
            EntryPayload::Normal(Command::Expire { object }) => {
                _ = stored.touch(object).remove(object)
            }
            EntryPayload::Normal(Command::Identify { object }) => {
                incarnations::assign(view, object, id.index, &mut stored)?;
            }
            EntryPayload::Membership(members) => {
                let new = membership.insert(Membership::new(Some(id), members.clone()));
                stored.attr_set(STATE, MEMBERSHIP, encode(new));
            }
            EntryPayload::Normal(Command::Unreadable) => {
                return Err(RemoteCause::Damage.because("the log entry is unreadable").into());
            }
            EntryPayload::Normal(Command::Repair { .. } | Command::StartHash)
            | EntryPayload::Blank => {}
        }
        self.submit(view, entry, stored, None)?;
        membership.into_iter().for_each(|new| self.meta.last_membership = new);
        Ok(Outcome::Decided(Ok(())))
    }

    fn apply_change(
        &mut self,
        view: View<'_>,
        entry: &Entry,
        ticket: &Ticket,
        (rules, request): (Rules<'_>, &WriteRequest),
    ) -> bluestore::Result<Outcome> {
        let (index, mut nothing) = (entry.log_id.index, Transaction::new());
        nothing.assign_version(index);
        if let Some(earlier) = self.sessions.earlier_outcome(*ticket) {
            return self.submit(view, entry, nothing, None).map(|()| earlier);
        }
        let last = |result| Some(Last::new(*ticket, index, result));
        let made = translate(view, &self.collections, rules, request, index).and_then(|stored| {
            weigh::clones(view, rules, &stored)?;
            let stored = incarnations::follow(view, &stored)?;
            let cloned = with_payload_cloned(view, entry.log_id, &stored)?;
            match self.submit(view, entry, cloned, last(Ok(()))) {
                Err(error) if error.is_bad_block() => {}
                outcome => return Ok(outcome?),
            }
            // The others go on too. The block is lost here until one of them has given its own.
            let tolerant = [Operation::TolerateDamage].into_iter().chain(stored.operations());
            self.submit(view, entry, tolerant.collect(), last(Ok(())))?;
            old_data_needed(&stored)
                .into_iter()
                .for_each(|(name, range)| self.damage.suspect(&name, range));
            Ok(())
        });
        match made {
            Ok(()) => {
                self.note_collection(request);
                Ok(Outcome::Decided(Ok(())))
            }
            Err(ApplyError::Refused(error)) => {
                self.submit(view, entry, nothing, last(Err(error.clone())))?;
                Ok(Outcome::Decided(Err(error)))
            }
            Err(ApplyError::Failed(error)) => Err(error),
        }
    }

    /// For a change that has been made.
    fn note_collection(&mut self, request: &WriteRequest) {
        let WriteRequest::Commit { collection, transaction } = request else { return };
        if transaction.operations().next() == Some(Operation::RemoveCollection) {
            self.collections.remove(collection);
        } else if !self.collections.contains(collection) {
            self.collections.insert(collection.clone());
        }
    }

    fn submit(
        &mut self,
        view: View<'_>,
        entry: &Entry,
        mut stored: Transaction,
        last: Option<Last>,
    ) -> bluestore::Result<()> {
        let id = entry.log_id;
        let fingerprint = fingerprint(entry, last.as_ref().is_some_and(Last::is_refusal));
        let step = self.summary.lock().step(entry, fingerprint);
        step.write(&mut stored);
        last.iter().for_each(|last| self.sessions.write(&mut stored, last));
        drop(self.store.submit_lazily(view.state, stored.attr_set(STATE, APPLIED, encode(&id)))?);
        last.into_iter().for_each(|last| self.sessions.note(last));
        self.summary.lock().note(step);
        self.meta.last_log_id = Some(id);
        Ok(())
    }
}

/// Has each large write take its whole blocks from the entry's [payload], if the log has stored one.
fn with_payload_cloned(
    view: View<'_>,
    id: LogId,
    stored: &Transaction,
) -> bluestore::Result<Transaction> {
    let (mut cloned, mut layout, mut source) = (Transaction::new(), Layout::default(), None);
    for operation in stored.operations() {
        let Operation::Write { name, offset, data } = &operation else {
            cloned.push(operation);
            continue;
        };
        // The store refuses a write that ends past all bounds, in its own words.
        let place = layout.place(*offset, data.len()).filter(|_| *offset < u64::MAX / 2);
        let Some(place) = place else {
            cloned.push(operation);
            continue;
        };
        let head = offset.next_multiple_of(BLOCK) - offset;
        let body = (data.len() as u64 - head) / BLOCK * BLOCK;
        let source = source.get_or_insert_with(|| payload::object_of(id));
        cloned.clone_range(&*source, place.start + head, body, name, offset + head);
        for edge in [0..head as usize, (head + body) as usize..data.len()] {
            if !edge.is_empty() {
                cloned.write(name, offset + edge.start as u64, data.slice(edge));
            }
        }
    }
    let is_there = source.map_or(Ok(true), |source| view.store.exists(view.state, source))?;
    Ok(if is_there { cloned } else { stored.clone() })
}
