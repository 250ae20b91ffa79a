//! Running the mover: a step at a time, or in the background.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Store;
use super::chore::Chore;
use crate::counters::Counter;
use crate::pace::time_for;
use crate::{DefragEffort, Defragged, Result};

/// A pass is followed by a pause this many times as long.
const REST: u32 = 9;

impl Store {
    /// Takes one short step of the mover, which joins fragmented objects, compresses what their
    /// collection asks for, and frees long runs. Repeat it until it [is done](Defragged::is_done).
    ///
    /// The store stays in use, and no object or version changes. Data that clones share stays where
    /// it is. All callers advance the same pass. One that is left may steer writes away from some free
    /// space for a minute, and costs nothing after that.
    ///
    /// ```
    /// # use bluestore::{DefragEffort, MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("c", Transaction::new().create_collection().write("o", 0, vec![1; 65536]))?;
    /// store.commit("c", Transaction::new().write("o", 8192, vec![2; 4096]))?;
    ///
    /// while !store.defrag_step(DefragEffort::Thorough)?.is_done {}
    /// assert_eq!(store.placements("c", "o", 0..65536, 10)?.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn defrag_step(&self, effort: DefragEffort) -> Result<Defragged> {
        self.check_writable()?;
        self.mover.lock().step(&self.shared, self.policy, effort)
    }

    /// Changes whenever data is written, other than by the mover.
    fn writes(&self) -> u64 {
        use Counter::{WriteCopyOnWrite, WriteInPlace, WriteIntoHole, WriteWholeUnits};

        let all = [WriteWholeUnits, WriteIntoHole, WriteInPlace, WriteCopyOnWrite];
        all.map(|it| self.shared.storage.counters().get(it)).iter().sum()
    }
}

/// Runs the [mover](Store::defrag_step) in the background where that is
/// [worthwhile](DefragEffort::Worthwhile), until it is dropped.
#[derive(Debug)]
pub struct BackgroundDefrag {
    _thread: Chore,
}

impl BackgroundDefrag {
    /// The rate of a served store.
    pub const RATE: NonZeroU64 = NonZeroU64::new(8 << 20).unwrap();

    /// The least pause of a served store.
    pub const PAUSE: Duration = Duration::from_secs(600);

    /// The thread asks `store` for the store before each step, and keeps it no longer than that.
    ///
    /// The first pass starts after `least_pause`. Another starts only if data has been written, and
    /// after nine times as long as the last one took. So the mover works a tenth of the time at most.
    pub fn start(
        store: impl Fn() -> Result<Arc<Store>> + Send + 'static,
        bytes_per_second: NonZeroU64,
        least_pause: Duration,
    ) -> Result<Self> {
        let (mut writes, mut started) = (None, None);
        let mut step = move || -> Result<Duration> {
            let store = store()?;
            if !store.mover.lock().is_busy() {
                started = None;
                let is_unchanged = writes.replace(store.writes()) == writes;
                if is_unchanged || store.check_writable().is_err() {
                    return Ok(least_pause);
                }
            }
            let since = *started.get_or_insert_with(Instant::now);
            let Defragged { read, is_done, .. } = store.defrag_step(DefragEffort::Worthwhile)?;
            started = Some(since).filter(|_| !is_done);
            Ok(match is_done {
                true => least_pause.max(since.elapsed() * REST),
                false => time_for(read, bytes_per_second.get()),
            })
        };
        let warn = |error: &crate::Error| tracing::warn!(%error, "cannot defragment");
        let step = move || step().inspect_err(warn).unwrap_or(least_pause);
        Chore::start("mover", least_pause, step).map(|_thread| Self { _thread })
    }
}
