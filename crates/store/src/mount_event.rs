//! What a mount tells its caller.

use std::fmt;

use crate::{ErrorKind, FORMAT_VERSION, Mismatch, Record, txn};

/// Something that a mount had to do, or to get past. A sound store that was cleanly unmounted has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MountEvent {
    /// RocksDB replayed so many batches from its own log. One holds a group of transactions.
    DbReplayed(u64),
    /// So many writes of RocksDB's were [left out](crate::kvstore::KvStats::dropped_writes).
    DbDropped(u64),
    /// So many journal records were replayed. One holds a group of transactions, or none.
    Replayed(u64),
    /// The deferred writes of so many transactions were done again.
    Redone(u64),
    /// So many records at the journal's end were [left out](txn::Recovery::dropped_records).
    Dropped(u64),
    /// So many [uploads](crate::Upload) had not been finished, and were removed. A clone on
    /// its way to another collection counts as one.
    RemovedUploads(u64),
    /// So many large objects were being truncated or zeroed, and that was finished.
    FinishedCuts(u64),
    /// So many acknowledged journal records were given up, as
    /// [`Options::accept_mismatch`](crate::Options::accept_mismatch) allows.
    Lost(u64),
    /// [`Options::accept_mismatch`](crate::Options::accept_mismatch) was needed for this.
    Accepted(Mismatch),
    /// The store was mounted although this is damaged.
    Damaged(Record),
    /// So many damaged blocks of metadata were rebuilt from their redundancy. Nothing was lost. A
    /// mount for writing has also written them again.
    Rebuilt(u64),
    /// Free and used space do not add up, so what is called free may hold data. Until a
    /// [repair](crate::Store::repair), the store takes no change but removals.
    NeedsRepair,
    /// There was no space for what a mount writes, so the store is mounted read-only.
    NoSpaceToWrite,
    /// The store had this earlier format, and now has [`FORMAT_VERSION`].
    Upgraded(u32),
    /// RocksDB was moved from the store's folder onto its device.
    MovedDatabase,
    /// The device has no room for an upgrade, so the store is mounted read-only.
    NoSpaceToUpgrade {
        /// How many more bytes the device needs.
        missing: u64,
    },
}

impl MountEvent {
    /// Whether it means damage or loss, and not just the ordinary end of a crash. Such an event is
    /// also logged as a warning through `tracing`, and the others as information.
    pub fn is_warning(&self) -> bool {
        matches!(
            self,
            Self::Lost(_)
                | Self::Accepted(_)
                | Self::Damaged(_)
                | Self::Rebuilt(_)
                | Self::NeedsRepair
                | Self::NoSpaceToWrite
                | Self::NoSpaceToUpgrade { .. }
        )
    }
}

impl fmt::Display for MountEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        match *self {
            Self::DbReplayed(count) => {
                write!(f, "replayed {} of RocksDB's log", counted(count, "record"))
            }
            Self::DbDropped(count) => {
                write!(f, "dropped {} of RocksDB's", counted(count, "unfinished write"))
            }
            Self::Replayed(count) => write!(f, "replayed {}", counted(count, "journal record")),
            Self::Redone(count) => {
                write!(f, "finished the deferred writes of {}", counted(count, "transaction"))
            }
            Self::Dropped(count) => {
                write!(f, "dropped {} at the journal's end", counted(count, "unfinished record"))
            }
            Self::RemovedUploads(count) => {
                write!(f, "removed {}", counted(count, "unfinished upload"))
            }
            Self::FinishedCuts(count) => {
                write!(f, "finished cutting {}", counted(count, "large object"))
            }
            Self::Lost(count) => {
                write!(f, "lost {}", counted(count, "acknowledged journal record"))
            }
            Self::Rebuilt(count) => {
                write!(
                    f,
                    "rebuilt {} of metadata; nothing was lost",
                    counted(count, "damaged block")
                )
            }
            Self::NeedsRepair => f.write_str(
                "free and used space do not add up; until a repair, the store takes only removals",
            ),
            Self::NoSpaceToWrite => {
                f.write_str("there is no space left to write in, so the store is mounted read-only")
            }
            Self::Upgraded(format) => write!(
                f,
                "upgraded the store from format {format} to format {FORMAT_VERSION}, which earlier \
                 releases cannot open"
            ),
            Self::MovedDatabase => f.write_str("moved the database from `db` onto the device"),
            Self::NoSpaceToUpgrade { missing } => {
                write!(f, "mounted read-only; {}", ErrorKind::NoSpaceToUpgrade { missing })
            }
            Self::Accepted(mismatch) => write!(f, "accepting that {mismatch}"),
            Self::Damaged(Record::Label) => f.write_str(
                "a copy of the device's label is damaged; a mount for writing restores it",
            ),
            Self::Damaged(record @ Record::Stamp) => {
                write!(f, "accepting that {record} is damaged")
            }
            Self::Damaged(record @ Record::Collection) => {
                write!(f, "{record} is damaged; a repair recovers its objects")
            }
            Self::Damaged(record) => write!(f, "{record} is damaged; a repair rebuilds it"),
        }
    }
}

/// The events of one mount. Each is logged at once, since the mount may yet fail.
#[derive(Default)]
pub(crate) struct MountEvents(Vec<MountEvent>);

impl MountEvents {
    pub(crate) fn add(&mut self, event: MountEvent) {
        match event.is_warning() {
            true => tracing::warn!("{event}"),
            false => tracing::info!("{event}"),
        }
        self.0.push(event);
    }

    /// Adds nothing for a count of 0.
    pub(crate) fn add_counted(&mut self, event: fn(u64) -> MountEvent, count: u64) {
        if count > 0 {
            self.add(event(count));
        }
    }

    pub(crate) fn add_recovery(&mut self, recovery: txn::Recovery) {
        self.add_counted(MountEvent::Replayed, recovery.replayed_records);
        self.add_counted(MountEvent::Dropped, recovery.dropped_records);
        self.add_counted(MountEvent::Lost, recovery.lost_records);
        self.add_counted(MountEvent::Redone, recovery.redone_transactions);
    }

    pub(crate) fn as_slice(&self) -> &[MountEvent] {
        &self.0
    }
}
