//! When each group's leader was last confirmed by a majority for this client. Soon after that, it
//! answers reads on its own.

use std::collections::HashMap;
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;

use crate::model::raft::LeaderId;
use crate::model::{ClockId, GroupId, Lease};

#[derive(Debug, Default)]
pub(super) struct Leases(Mutex<HashMap<GroupId, (LeaderId, Moment)>>);

/// By two clocks: the first stands still while the machine is suspended, and the second can be set.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment(Instant, SystemTime);

impl Moment {
    pub(super) fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }
}

impl Leases {
    /// For a read that has begun.
    pub(super) fn of(&self, group: GroupId) -> Option<Lease> {
        let (leader, Moment(steady, wall)) = *self.0.lock().get(&group)?;
        Some(Lease {
            leader,
            age: steady.elapsed().max(wall.elapsed().ok()?),
            clock: ClockId::own()?,
        })
    }

    /// `asked` is from before the read was sent for which the leader was confirmed.
    pub(super) fn renew(&self, group: GroupId, leader: LeaderId, asked: Moment) {
        self.0.lock().insert(group, (leader, asked));
    }
}
