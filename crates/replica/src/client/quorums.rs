//! The followers whom this client asks about each group's leader, while that answers its read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use crate::model::{GroupId, Quorum};
use crate::wire::Peers;
use crate::wire::calls::{Confirm, Target};

/// After a follower has failed it, a client leaves the asking to the leader for this long. It may
/// not reach the followers that the leader does.
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Quorums(Mutex<HashMap<GroupId, Known>>);

#[derive(Debug)]
enum Known {
    Usable(Arc<Quorum>),
    FailedAt(Instant),
}

impl Quorums {
    pub(super) fn of(&self, group: GroupId) -> Option<Arc<Quorum>> {
        match self.0.lock().get(&group)? {
            Known::Usable(quorum) => Some(quorum.clone()),
            Known::FailedAt(_) => None,
        }
    }

    pub(super) fn note(&self, group: GroupId, quorum: Quorum) {
        let mut all = self.0.lock();
        if !matches!(all.get(&group), Some(Known::FailedAt(then)) if then.elapsed() < PAUSE) {
            all.insert(group, Known::Usable(quorum.into()));
        }
    }

    pub(super) fn note_failure(&self, group: GroupId) {
        self.0.lock().insert(group, Known::FailedAt(Instant::now()));
    }
}

/// Whether there is a quorum, and all in it say that they follow its leader.
pub(super) async fn confirm(peers: &Peers, group: GroupId, quorum: Option<&Quorum>) -> bool {
    let Some(Quorum { tenure, followers }) = quorum else { return false };
    let ask = async |(&replica, address)| {
        let call = Confirm { to: Target { group, replica }, leader: tenure.leader };
        peers.call(address, &call).await
    };
    try_join_all(followers.iter().map(ask)).await.is_ok()
}
