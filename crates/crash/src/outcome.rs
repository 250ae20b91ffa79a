//! How a run ends: with a tally of what it did, or with the promise that the store broke.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;
use std::time::Duration;

use bluestore::{Depth, Report, Store};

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

/// A promise that the store broke.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    /// A call failed, and nothing that was done to the store explains it.
    #[error("unexpected error: {0}")]
    Error(#[from] bluestore::Error),
    /// A call's answer is not the model's. The text says how.
    #[error("wrong answer: {0}")]
    WrongAnswer(String),
    /// A recovered collection is as no allowed prefix of its transactions left it.
    #[error(
        "collection {collection} is in none of its allowed states, oldest first: {differences:?}"
    )]
    #[non_exhaustive]
    NotAPrefix {
        /// Its name.
        collection: String,
        /// How it differs from each.
        differences: Vec<String>,
    },
    /// A deep fsck found something.
    #[error("fsck: {}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))]
    Fsck(Vec<bluestore::Finding>),
    /// A call did not return in this time.
    #[error("no progress for {0:?}")]
    Hang(Duration),
    /// A call panicked. The panic hook has said where.
    #[error("a call panicked")]
    Panic,
}

/// A violation, and how it came about.
#[derive(Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The seed that replays it.
    pub seed: u64,
    /// What went wrong.
    pub violation: Violation,
    /// Every mount, step and cut since mkfs, a line each.
    pub log: Vec<String>,
    /// The power cuts up to it.
    pub cuts: u64,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.log.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        write!(f, "seed {} failed: {}", self.seed, self.violation)
    }
}

// `unwrap`, and `?` in a test, print this one, and the log must stay readable.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}

/// Fails unless the store's answer to `what` is the model's.
pub(crate) fn agree<T: PartialEq + fmt::Debug>(
    what: &str,
    found: T,
    expected: T,
) -> Result<(), Violation> {
    if found == expected {
        return Ok(());
    }
    let (found, expected) = (format!("{found:?}"), format!("{expected:?}"));
    Err(Violation::WrongAnswer(format!("{what} is {found:.300}, not {expected:.300}")))
}

/// The report of a deep fsck, which must find nothing.
pub(crate) fn clean_fsck(store: &mut Store) -> Result<Report, Violation> {
    let report = store.fsck(Depth::Deep)?;
    if report.is_clean() { Ok(report) } else { Err(Violation::Fsck(report.findings)) }
}
