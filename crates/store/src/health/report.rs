//! A store's health, as a caller sees it.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumMessage, IntoStaticStr, VariantArray};

use crate::txn::Metrics;

/// What is wrong with a store. See [`Store::health`](crate::Store::health).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Health {
    /// That of its worst concern.
    pub status: Severity,
    /// The worst first. A healthy store has none.
    pub concerns: Vec<Concern>,
    /// When the last whole scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
}

/// How bad something is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Severity {
    /// Nothing needs doing.
    Ok,
    /// Nothing is lost, and something should be done.
    Warning,
    /// Something is lost, or the store does not take changes.
    Error,
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Concern {
    /// For programs.
    pub kind: ConcernKind,
    /// How bad it is.
    pub severity: Severity,
    /// What is wrong, in plain words.
    pub message: String,
    /// What to do about it.
    pub advice: String,
}

/// What can be wrong. Each is also a gauge, whose help text is its comment here.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    EnumMessage,
    IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case", prefix = "health_")]
#[non_exhaustive]
pub enum ConcernKind {
    /// A write has failed, so the store has stopped.
    Stopped,
    /// Free and used space do not add up.
    NeedsRepair,
    /// Reads of data have failed their checksums, or got I/O errors.
    ChecksumErrors,
    /// Metadata could be neither read nor rebuilt.
    DamagedMetadata,
    /// Damaged metadata was rebuilt.
    Repairs,
    /// A device has been slow within the last day.
    SlowIo,
    /// Less than a tenth of the space is free.
    NearlyFull,
    /// Metadata did not fit on the db device.
    Spill,
    /// Less than a fifth of the free space is in long runs.
    Fragmentation,
    /// Snapshots hold much space or memory.
    LargeSnapshot,
    /// No scrub has ended for 35 days.
    ScrubOverdue,
    /// Metadata from an earlier format has no redundancy yet.
    NoRedundancy,
}

impl Health {
    /// Adds the status as a gauge, and one for each kind of concern, which is 1 if it has that.
    pub fn add_to(&self, metrics: &mut Metrics) {
        metrics.add_gauge(
            "health_status",
            "0 healthy, 1 a warning, 2 an error.",
            self.status as u64,
        );
        for kind in ConcernKind::VARIANTS {
            let has_it = self.concerns.iter().any(|concern| concern.kind == *kind);
            metrics.add_gauge(
                kind.into(),
                kind.get_documentation().unwrap_or_default(),
                has_it.into(),
            );
        }
        let help = "When the last whole scrub ended, or 0.";
        metrics.add_gauge("last_scrub_timestamp_seconds", help, self.last_scrub.unwrap_or(0));
    }
}
