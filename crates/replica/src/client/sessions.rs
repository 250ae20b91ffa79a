//! The tickets that a client's commits go by.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::model::{GroupId, LogIndex, SessionId, Ticket};

/// A group may forget a commit whose ticket names an entry from long ago.
const POSITION_LASTS: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Sessions {
    /// The last ticket of each session that has no commit under way.
    idle: Mutex<Vec<Ticket>>,
    positions: Mutex<HashMap<GroupId, (LogIndex, Instant)>>,
}

impl Sessions {
    pub(super) fn take(&self, after: LogIndex) -> Ticket {
        match self.idle.lock().pop() {
            Some(last) => Ticket { number: last.number + 1, after, ..last },
            None => Ticket { session: SessionId::random(), number: 0, after },
        }
    }

    /// Its commit will not be sent again.
    pub(super) fn give_back(&self, ticket: Ticket) {
        self.idle.lock().push(ticket);
    }

    /// An entry that the group has applied lately.
    pub(super) fn position(&self, group: GroupId) -> Option<LogIndex> {
        let known = self.positions.lock().get(&group).copied();
        known.filter(|(_, when)| when.elapsed() < POSITION_LASTS).map(|(index, _)| index)
    }

    pub(super) fn note_position(&self, group: GroupId, index: LogIndex) {
        self.positions.lock().insert(group, (index, Instant::now()));
    }
}
