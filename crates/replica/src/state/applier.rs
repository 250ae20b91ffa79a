//! Applies one entry, as one transaction of the store.
//!
//! That transaction also says that the entry is applied, and what its session is told. So it needs
//! no flush: after a crash the state is whole as of some entry, and the log has the rest.

use std::sync::Arc;
use std::{io, mem};

use bluestore::{Bytes, Store, Transaction, WriteRequest};
use openraft::EntryPayload;
use parking_lot::Mutex;

use super::names::{APPLIED, COLLECTIONS, MEMBERSHIP, STATE};
use super::refusal::ApplyError;
use super::sessions::{Last, Sessions};
use super::summary::{Summary, fingerprint};
use super::translate::translate;
use super::view::View;
use super::{incarnations, weigh};
use crate::model::raft::{Entry, Membership, SnapshotMeta};
use crate::model::{Command, Outcome, Ticket, decode, encode};

pub(super) struct Applier {
    meta: SnapshotMeta,
    sessions: Sessions,
    summary: Arc<Mutex<Summary>>,
}

/// How far a state has come, given a way to read the attributes of [`STATE`].
pub(super) fn read_meta(
    attribute: impl Fn(&str) -> bluestore::Result<Option<Bytes>>,
) -> io::Result<SnapshotMeta> {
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

    pub(super) fn load(view @ View { store, state }: View<'_>) -> io::Result<Self> {
        let meta = read_meta(|key| store.attr_get(state, STATE, key))?;
        let summary = Arc::new(Summary::load(view, meta.last_log_id)?.into());
        Ok(Self { meta, sessions: Sessions::load(store, state)?, summary })
    }

    pub(super) fn meta(&self) -> &SnapshotMeta {
        &self.meta
    }

    /// Its lock is never held while the store is waited for.
    pub(super) fn summary(&self) -> Arc<Mutex<Summary>> {
        self.summary.clone()
    }

    /// Becomes the applier of another state. Those who share the summary see the new one.
    pub(super) fn replace(&mut self, other: Self) {
        mem::swap(&mut *self.summary.lock(), &mut *other.summary.lock());
        (self.meta, self.sessions) = (other.meta, other.sessions);
    }

    /// After an error nothing has changed.
    pub(super) fn apply(&mut self, view: View<'_>, entry: &Entry) -> bluestore::Result<Outcome> {
        let (id, mut stored) = (entry.log_id, Transaction::new());
        stored.assign_version(id.index);
        let (mut outcome, mut membership) = (Outcome::Decided(Ok(())), None);
        match &entry.payload {
            EntryPayload::Normal(Command::Write(ticket, change)) => {
                match self.sessions.earlier_outcome(*ticket) {
                    Some(earlier) => outcome = earlier,
                    None => return self.apply_change(view, entry, *ticket, change),
                }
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
            EntryPayload::Normal(Command::Repair { .. } | Command::StartHash)
            | EntryPayload::Blank => {}
        }
        self.submit(view, entry, stored, None)?;
        membership.into_iter().for_each(|new| self.meta.last_membership = new);
        Ok(outcome)
    }

    fn apply_change(
        &mut self,
        view: View<'_>,
        entry: &Entry,
        ticket: Ticket,
        change: &WriteRequest,
    ) -> bluestore::Result<Outcome> {
        let index = entry.log_id.index;
        let last = |result| Some(Last::new(ticket, index, result));
        let made = translate(view, change, index).and_then(|stored| {
            weigh::clones(view, &stored)?;
            let stored = incarnations::follow(view, &stored)?;
            Ok(self.submit(view, entry, stored, last(Ok(())))?)
        });
        match made {
            Ok(()) => Ok(Outcome::Decided(Ok(()))),
            Err(ApplyError::Refused(error)) => {
                let mut stored = Transaction::new();
                stored.assign_version(index);
                self.submit(view, entry, stored, last(Err(error.clone())))?;
                Ok(Outcome::Decided(Err(error)))
            }
            Err(ApplyError::Failed(error)) => Err(error),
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
        drop(view.store.submit_lazily(view.state, stored.attr_set(STATE, APPLIED, encode(&id)))?);
        last.into_iter().for_each(|last| self.sessions.note(last));
        self.summary.lock().note(step);
        self.meta.last_log_id = Some(id);
        Ok(())
    }
}
