use std::collections::BTreeMap;
use std::ops::AddAssign;

/// What a run did: the store's own counters summed over all mounts, and these of the harness.
///
/// | Counter | Counts |
/// |---|---|
/// | `cuts`, `kills` | power cuts, and deaths of the process alone |
/// | `crashes_in_recovery` | those of either that came during a mount |
/// | `checks` | mounts that were checked in full |
/// | `steps`, `refusals`, `no_space` | steps, and those that rightly failed |
/// | `injected_errors` | calls of the device or key-value store that were made to fail |
/// | `unacknowledged_lost` | changes in flight that a crash took back |
/// | `crowd_writes`, `crowd_reads`, `crowd_reaps`, `crowd_moves` | steps of the threads of a crowd |
/// | `cuts_in_rocksdb_flush`, `cuts_in_rocksdb_compaction` | cuts during an I/O of that work |
/// | `cuts_in_log_compaction` | cuts as BlueFS switched to its compacted log |
/// | `cuts_on_db_device` | cuts during an I/O on the second device |
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// By name.
    pub counters: BTreeMap<&'static str, u64>,
}

impl Tally {
    /// One counter, or 0 if nothing has counted there.
    pub fn get(&self, name: &str) -> u64 {
        self.counters.get(name).copied().unwrap_or(0)
    }

    /// How often the power was cut.
    pub fn cuts(&self) -> u64 {
        self.get("cuts")
    }

    pub(crate) fn add(&mut self, name: &'static str, amount: u64) {
        *self.counters.entry(name).or_default() += amount;
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        other.counters.into_iter().for_each(|(name, amount)| self.add(name, amount));
    }
}
