//! The first stage: refuses a transaction that breaks the rules, and makes the others wait while
//! too much is in flight.
//!
//! It owns the two throttles. What a transaction takes in [`Admission::admit`] comes back in two
//! parts: when the key-value store has its batch, and when its deferred writes are over.

mod throttle;

use bluestore_sync::atomic::{AtomicU64, Ordering};
use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::Geometry;
use bluestore_kvstore::MergeRouter;

use self::throttle::Throttle;
use crate::error::Result;
use crate::metrics::{Counter, Meter};
use crate::options::Options;
use crate::transaction::{Cost, Transaction};
use crate::write::is_whole_sectors;

pub(crate) struct Admission {
    device: Geometry,
    router: MergeRouter,
    /// What the commit log takes of the device.
    log_space: Vec<Range<u64>>,
    unapplied: Throttle,
    deferred: Throttle,
    /// The part of `unapplied` that is rows.
    unapplied_rows: AtomicU64,
    meter: Arc<Meter>,
}

impl Admission {
    pub(crate) fn new(
        device: Geometry,
        router: MergeRouter,
        log_space: Vec<Range<u64>>,
        options: &Options,
        meter: Arc<Meter>,
    ) -> Self {
        let unapplied = Throttle::new(options.throttle_bytes);
        let deferred = Throttle::new(options.throttle_deferred_bytes);
        Self {
            device,
            router,
            log_space,
            unapplied,
            deferred,
            unapplied_rows: AtomicU64::new(0),
            meter,
        }
    }

    pub(crate) fn validate(&self, work: &mut Transaction) -> Result<()> {
        // In the journal, a merge without an operator would stop every replay.
        self.router.check(work.batch())?;
        work.validate(|extent| {
            let overlaps =
                |other: &Range<u64>| extent.start < other.end && other.start < extent.end;
            !self.log_space.iter().any(overlaps) && is_whole_sectors(extent, self.device)
        })
    }

    /// Waits for room. Deferred writes idle by design, so to wait for theirs it calls `expedite`,
    /// and keeps the result meanwhile.
    pub(crate) fn admit<G>(&self, cost: Cost, expedite: impl FnOnce() -> G) {
        if cost.deferred > 0 {
            self.deferred.take(cost.deferred, expedite);
        }
        self.unapplied.take(cost.bytes, || self.meter.add(Counter::ThrottleWaits, 1));
        self.unapplied_rows.fetch_add(cost.rows, Ordering::SeqCst);
    }

    /// The key-value store has the batches of the transactions with these costs.
    pub(crate) fn applied(&self, costs: impl Iterator<Item = Cost>) {
        let (bytes, rows) = costs.fold((0, 0), |sum, cost| (sum.0 + cost.bytes, sum.1 + cost.rows));
        self.unapplied_rows.fetch_sub(rows, Ordering::SeqCst);
        self.unapplied.give(bytes);
    }

    pub(crate) fn unapplied_row_bytes(&self) -> u64 {
        self.unapplied_rows.load(Ordering::SeqCst)
    }

    pub(crate) fn deferred_ended(&self, cost: Cost) {
        self.deferred.give(cost.deferred);
    }

    /// Whether deferred writes should start now, before someone has to wait for them.
    pub(crate) fn is_short_of_deferred_room(&self) -> bool {
        self.deferred.is_under_pressure()
    }

    pub(crate) fn in_flight_bytes(&self) -> u64 {
        self.unapplied.used() + self.deferred.used()
    }

    /// Lets everyone through from now on, to find that the engine has stopped.
    pub(crate) fn stop(&self) {
        self.unapplied.lift();
        self.deferred.lift();
    }
}
