//! What clients, leaders and followers tell each other, so that a read needs no round trip.

use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::raft::LeaderId;

/// Names a running kernel. The clocks of its processes stand still together, as when a VM is paused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, derive_more::From)]
pub(crate) struct ClockId(u128);

impl ClockId {
    /// `None` if the kernel does not say.
    pub(crate) fn own() -> Option<Self> {
        static OWN: LazyLock<Option<ClockId>> = LazyLock::new(|| {
            let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            Some(ClockId(Uuid::parse_str(boot_id.trim()).ok()?.as_u128()))
        });
        *OWN
    }
}

/// A follower's word, with each answer to its leader, that it elects no other for a while.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Promise {
    pub(crate) lasts: Duration,
    pub(crate) clock: Option<ClockId>,
}

/// A client's word, with a read, that a majority has lately confirmed this leader for it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) leader: LeaderId,
    /// From the start of the read that was confirmed to the start of this one, by the client's clock.
    pub(crate) age: Duration,
    pub(crate) clock: ClockId,
}
