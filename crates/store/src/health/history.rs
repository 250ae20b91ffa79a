//! The row in which a store remembers its scrubs, and the trouble that it has met.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::format::codec;
use crate::format::keys::SUPER;
use crate::kvstore::Batch;

/// Nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp(u64);

impl Timestamp {
    pub(crate) fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |it| it.as_nanos() as u64))
    }

    /// Zero if the clock has been set back.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn seconds(self) -> u64 {
        self.since(Self(0)).as_secs()
    }
}

/// A value for each kind of trouble that is counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PerIncident<T> {
    pub(crate) failed_data_reads: T,
    pub(crate) failed_metadata_reads: T,
    pub(crate) repairs: T,
    pub(crate) slow_requests: T,
}

impl<T> PerIncident<T> {
    fn each(&mut self) -> [&mut T; 4] {
        let Self { failed_data_reads, failed_metadata_reads, repairs, slow_requests } = self;
        [failed_data_reads, failed_metadata_reads, repairs, slow_requests]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) count: u64,
    /// No earlier than the last of them.
    pub(crate) last: Timestamp,
}

/// The default is that of a store from an earlier release: made long ago, and never scrubbed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct History {
    pub(crate) made: Timestamp,
    /// When the last whole scrub ended.
    pub(crate) scrubbed: Option<Timestamp>,
    /// Each lasts until a whole scrub meets no more of its kind.
    pub(crate) incidents: PerIncident<Tally>,
    /// The encoded position of the background scrub, or nothing.
    pub(crate) scrub_position: Vec<u8>,
}

impl History {
    pub(crate) const KEY: &[u8] = b"health";

    pub(crate) fn of_new_store() -> Self {
        Self { made: Timestamp::now(), ..Self::default() }
    }

    pub(crate) fn set_in(&self, batch: &mut Batch) {
        batch.set(SUPER, Self::KEY, &codec::encode(self));
    }

    /// Adds what the mount's counters have gained from `old` to `new`.
    pub(crate) fn add(
        &mut self,
        mut old: PerIncident<u64>,
        mut new: PerIncident<u64>,
        now: Timestamp,
    ) {
        for ((tally, old), new) in self.incidents.each().into_iter().zip(old.each()).zip(new.each())
        {
            if *new > *old {
                *tally = Tally { count: tally.count.saturating_add(*new - *old), last: now };
            }
        }
    }

    pub(crate) fn end_scrub(&mut self, started: Timestamp, now: Timestamp) {
        (self.scrubbed, self.scrub_position) = (Some(now), Vec::new());
        let earlier = self.incidents.each().into_iter().filter(|tally| tally.last < started);
        earlier.for_each(|tally| *tally = Tally::default());
    }
}

#[cfg(test)]
impl Timestamp {
    pub(super) fn of_day(day: u64) -> Self {
        Self(day * 86_400_000_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_row_has_these_bytes() {
        let mut history = History { made: Timestamp(5), ..History::default() };
        history.end_scrub(Timestamp(6), Timestamp(7));
        history.add(
            PerIncident::default(),
            PerIncident { repairs: 2, ..Default::default() },
            Timestamp(8),
        );
        history.scrub_position = vec![9];
        assert_eq!(codec::encode(&history)[..], [1, 5, 1, 7, 0, 0, 0, 0, 2, 8, 0, 0, 1, 9]);
    }
}
