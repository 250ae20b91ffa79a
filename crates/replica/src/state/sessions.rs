//! Keeps a commit that is sent again from being applied again.
//!
//! The state has the last commit of each session, with its outcome. Only the sessions that were
//! used last are kept. A commit that could have been applied under a session that is gone is
//! answered with [`Outcome::Forgotten`], and never applied.

use std::collections::{BTreeMap, HashMap};
use std::io;

use bluestore::{Query, Store, Transaction};
use serde::{Deserialize, Serialize};

use super::names::{FORGOTTEN, STATE};
use crate::error::Result;
use crate::model::{LogIndex, Outcome, SessionId, Ticket, decode, encode};

/// Replicas must agree on this.
pub(super) const KEPT: usize = 4096;

#[derive(Default)]
pub(super) struct Sessions {
    last: HashMap<SessionId, Last>,
    by_age: BTreeMap<LogIndex, SessionId>,
    /// The newest entry of any session that is gone.
    forgotten: LogIndex,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Last {
    session: SessionId,
    number: u64,
    index: LogIndex,
    result: Result<()>,
}

impl Last {
    pub(super) fn new(ticket: Ticket, index: LogIndex, result: Result<()>) -> Self {
        Self { session: ticket.session, number: ticket.number, index, result }
    }

    pub(super) fn is_refusal(&self) -> bool {
        self.result.is_err()
    }

    pub(super) fn outcome(&self) -> Outcome {
        Outcome::Decided(self.result.clone())
    }
}

impl Sessions {
    pub(super) fn load(store: &Store, collection: &str) -> io::Result<Self> {
        let forgotten = store.attr_get(collection, STATE, FORGOTTEN)?;
        let forgotten = forgotten.map_or(Ok(0), |bytes| decode(&bytes))?;
        let mut sessions = Self { forgotten, ..Self::default() };
        for row in Query::all().items(|query| store.omap_list(collection, STATE, query)) {
            sessions.note(decode(&row?.1)?);
        }
        Ok(sessions)
    }

    /// `None` if the commit is new.
    pub(super) fn earlier_outcome(&self, ticket: Ticket) -> Option<Outcome> {
        match self.last.get(&ticket.session) {
            Some(last) if last.number == ticket.number => Some(last.outcome()),
            // Its sender has given it up, and gone on.
            Some(last) if last.number > ticket.number => Some(Outcome::Forgotten),
            // The session may also have been forgotten, and come back with a late, older commit.
            _ => (ticket.after < self.forgotten).then_some(Outcome::Forgotten),
        }
    }

    /// Adds to `change` what [`note`](Self::note) does in memory.
    pub(super) fn write(&self, change: &mut Transaction, last: &Last) {
        change.omap_set(STATE, encode(&last.session), encode(last));
        if let Some((index, session)) = self.displaced_by(last.session) {
            change.omap_remove(STATE, encode(&session)).attr_set(STATE, FORGOTTEN, encode(&index));
        }
    }

    pub(super) fn note(&mut self, last: Last) {
        if let Some((index, session)) = self.displaced_by(last.session) {
            self.by_age.remove(&index);
            self.last.remove(&session);
            self.forgotten = index;
        }
        self.by_age.insert(last.index, last.session);
        if let Some(before) = self.last.insert(last.session, last) {
            self.by_age.remove(&before.index);
        }
    }

    fn displaced_by(&self, session: SessionId) -> Option<(LogIndex, SessionId)> {
        let is_full = self.last.len() >= KEPT && !self.last.contains_key(&session);
        self.by_age.first_key_value().filter(|_| is_full).map(|(&index, &oldest)| (index, oldest))
    }
}
