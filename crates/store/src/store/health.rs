//! Keeps a store's history, and says how it is.

use super::Store;
use crate::counters::Counter;
use crate::health::{Facts, History, PerIncident, Timestamp, judge};
use crate::{Health, Result, txn};

impl Store {
    /// What is wrong with the store, and what to do about it. This does no I/O.
    ///
    /// Failed reads and repairs are remembered across mounts, until a whole [scrub](Self::scrub)
    /// meets no more. They are recorded by [`unmount`](Self::unmount), and by scrubs.
    ///
    /// ```
    /// # use bluestore::{MkfsOptions, Options, Severity, Store};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// let health = store.health();
    /// for concern in &health.concerns {
    ///     println!("{}: {}; {}", concern.severity, concern.message, concern.advice);
    /// }
    /// assert_eq!(health.status, Severity::Ok);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn health(&self) -> Health {
        let (allocatable, in_long_runs) = self.shared.space.pool().free_and_in_whole_chunks();
        judge(&Facts {
            now: Timestamp::now(),
            history: self.with_history(|history| history.clone()),
            space: self.space_in_use(),
            allocatable,
            in_long_runs,
            failure: self.shared.engine.check().err().map(|error| error.to_string()),
            needs_repair: self.shared.space.needs_repair(),
            cannot_write: self.read_only.as_ref().is_some_and(|why| why.is_no_space()),
            unprotected: self.bluefs().map_or(0, |fs| fs.usage().unprotected),
        })
    }

    /// Brings the history up to date in memory, and lends it to `work`.
    pub(super) fn with_history<T>(&self, work: impl FnOnce(&mut History) -> T) -> T {
        let (history, counted) = &mut *self.history.current.lock();
        let of_data = [Counter::ChecksumErrors, Counter::ReadErrors, Counter::ScrubDamagedRows];
        let counts = PerIncident {
            failed_data_reads: of_data
                .map(|it| self.shared.storage.counters().get(it))
                .iter()
                .sum(),
            failed_metadata_reads: self.bluefs().map_or(0, |fs| fs.usage().failed_reads),
            repairs: self.repaired_blocks(),
            slow_requests: self.slow_requests.count(),
        };
        history.add(std::mem::replace(counted, counts), counts, Timestamp::now());
        work(history)
    }

    /// Makes the history durable, if it has changed and the store can be written.
    pub(super) fn save_history(&self) -> Result<()> {
        let mut stored = self.history.stored.lock();
        let history = self.with_history(|history| history.clone());
        if history != *stored && self.read_only.is_none() {
            let mut work = txn::Transaction::new();
            history.set_in(work.batch_mut());
            self.shared.engine.sequencer().queue(work)?.commit()?;
            *stored = history;
        }
        Ok(())
    }
}
