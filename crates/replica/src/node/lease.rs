//! Reads under a leader's lease, which need no round trip to the followers.
//!
//! A follower that answers its leader [promises](Promise) to elect no other for a while. So for that
//! long after a majority has confirmed a leader, no commit can return that the leader lacks.
//!
//! The leader's own clock cannot tell that the time is up: that of a paused VM may stand still. So
//! the client times the [`Lease`] too, from the start of a read for which the leader did ask a
//! majority. Both clocks must find it valid. openraft ends it before it hands over the lead.

use std::time::Duration;

use parking_lot::Mutex;

use crate::model::{ClockId, Lease, Promise};

/// A longer promise counts as this. So a replica that has forgotten its promises in a restart keeps
/// them by waiting so long, whatever its heartbeat was.
pub(super) const LONGEST_PROMISE: Duration = Duration::from_millis(500);

/// The weakest that a leader has been promised by any replica, itself included.
pub(super) struct Promises {
    clock: Option<ClockId>,
    weakest: Mutex<Weakest>,
}

struct Weakest {
    lasts: Duration,
    is_on_other_clock: bool,
}

impl Promises {
    pub(super) fn new(own: Promise) -> Self {
        let weakest = Weakest { lasts: own.lasts.min(LONGEST_PROMISE), is_on_other_clock: false };
        Self { clock: own.clock, weakest: weakest.into() }
    }

    /// For before Raft hears of the answer that brought it.
    pub(super) fn note(&self, promise: Promise) {
        let mut weakest = self.weakest.lock();
        weakest.lasts = weakest.lasts.min(promise.lasts);
        weakest.is_on_other_clock |= promise.clock != self.clock;
    }

    /// How long a lease lasts, if this one is valid by its client's clock.
    pub(super) fn term_of(&self, lease: Lease) -> Option<Duration> {
        let Weakest { lasts, is_on_other_clock } = *self.weakest.lock();
        // A client on this machine would be paused with it, while the followers go on.
        let is_witness = lease.clock != self.clock? || !is_on_other_clock;
        // Clocks may run at different rates.
        Some(lasts * 4 / 5).filter(|&term| is_witness && lease.age < term)
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::model::raft::LeaderId;

    /// The leader is on machine 1, and promises 5 s.
    #[rstest]
    #[case::fresh((500, 2), (399, 3), true)]
    #[case::old_for_the_client((500, 2), (400, 3), false)]
    #[case::longer_than_a_restart_waits((5000, 2), (400, 3), false)]
    #[case::follower_with_a_faster_heartbeat((50, 2), (40, 3), false)]
    #[case::client_paused_with_the_leader((500, 2), (0, 1), false)]
    #[case::all_paused_together((500, 1), (0, 1), true)]
    fn a_lease_ends_before_the_weakest_promise(
        #[case] follower: (u64, u128),
        #[case] client: (u64, u128),
        #[case] is_valid: bool,
    ) {
        let promise = |(lasts, machine): (u64, u128)| Promise {
            lasts: Duration::from_millis(lasts),
            clock: Some(machine.into()),
        };
        let promises = Promises::new(promise((5000, 1)));
        promises.note(promise(follower));
        let (age, clock) = (Duration::from_millis(client.0), client.1.into());
        let lease = Lease { leader: LeaderId { term: 1.into(), node_id: 1.into() }, age, clock };
        assert_eq!(promises.term_of(lease).is_some(), is_valid);
    }
}
