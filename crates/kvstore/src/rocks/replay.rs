//! Counts what an open takes from the write-ahead logs, and what it leaves. RocksDB does not say.

use super::home::Home;
use super::log_format::Outline;
use super::names::log_number;
use crate::Result;

#[derive(Clone, Copy, Default)]
pub(super) struct Replay {
    pub(super) replayed_batches: u64,
    pub(super) dropped_writes: u64,
}

/// What the logs hold beyond the tables, before RocksDB replays them.
pub(super) struct Pending {
    /// The first sequence number of each batch.
    batches: Vec<u64>,
    /// Writes that no replay can reach.
    stranded: u64,
}

impl Pending {
    /// `in_tables` is the last sequence number that needs no log.
    pub(super) fn find(home: &dyn Home, in_tables: u64) -> Result<Self> {
        let mut pending = Self { batches: Vec::new(), stranded: home.dropped_writes() };
        // If a log that matters cannot be read, RocksDB says so.
        let outline = |name: &String| {
            let number = log_number(name)?;
            Outline::read(home.open(name).ok()?, number, home.log_framing()).ok()
        };
        for outline in home.list()?.iter().filter_map(outline) {
            let new = outline.batches.iter().filter(|it| !it.is_empty() && it.start > in_tables);
            pending.batches.extend(new.map(|batch| batch.start));
            pending.stranded += u64::from(outline.goes_on_after_gap);
        }
        Ok(pending)
    }

    /// `reached` is the last sequence number of the open database.
    pub(super) fn after_replay_to(self, reached: u64) -> Replay {
        let replayed_batches =
            self.batches.iter().filter(|&&first| first <= reached).count() as u64;
        let dropped_writes = self.batches.len() as u64 - replayed_batches + self.stranded;
        Replay { replayed_batches, dropped_writes }
    }
}
