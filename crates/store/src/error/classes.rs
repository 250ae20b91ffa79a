//! The classes of error that a caller can act on.

use std::io;

use super::{Error, ErrorKind, Record, RemoteCause};
use crate::condition::Condition;
use crate::limits::Limit;
use crate::{blockdev, bluefs, kvstore, txn};

impl Error {
    /// Whether the store is full, or the filesystem under it.
    pub fn is_no_space(&self) -> bool {
        fn below(error: &txn::Error) -> bool {
            match error {
                txn::Error::Device(error) => error.is_no_space(),
                txn::Error::Kv(error) => error.is_no_space(),
                txn::Error::Poisoned(cause) => below(cause),
                _ => false,
            }
        }
        match self.kind() {
            ErrorKind::NoSpace { .. }
            | ErrorKind::NoSpaceToUpgrade { .. }
            | ErrorKind::Remote { cause: RemoteCause::NoSpace, .. } => true,
            ErrorKind::Io { cause, .. } => cause.kind() == io::ErrorKind::StorageFull,
            ErrorKind::Device(error) => error.is_no_space(),
            ErrorKind::Kv(error) => error.is_no_space(),
            ErrorKind::BlueFs(error) => error.is_no_space(),
            ErrorKind::Engine(error) => below(error),
            _ => false,
        }
    }

    /// Whether stored data or metadata may be damaged, or cannot be read from the device.
    pub fn is_damage(&self) -> bool {
        use kvstore::Error::{BadMerge, Damaged, Foreign, Io, RolledBack, RouterMismatch};
        match self.kind() {
            ErrorKind::Device(cause)
            | ErrorKind::BlueFs(bluefs::Error::Device(cause))
            | ErrorKind::Engine(txn::Error::Device(cause)) => {
                matches!(cause, blockdev::Error::Read { .. })
            }
            ErrorKind::Kv(cause) | ErrorKind::Engine(txn::Error::Kv(cause)) => match cause {
                Io(cause) => !self.is_no_space() && cause.kind() != io::ErrorKind::PermissionDenied,
                BadMerge { .. } | Damaged { .. } | Foreign { .. } => true,
                RolledBack { .. } | RouterMismatch { .. } => true,
                _ => false,
            },
            ErrorKind::Checksum { .. }
            | ErrorKind::Damaged(_)
            | ErrorKind::Freelist(_)
            | ErrorKind::BlueFs(bluefs::Error::Damaged(_))
            | ErrorKind::Engine(txn::Error::JournalDamaged { .. } | txn::Error::RowDamaged(_))
            | ErrorKind::Remote { cause: RemoteCause::Damage, .. } => true,
            _ => false,
        }
    }

    /// Whether a block of an object's data could not be read. Overwriting all of it mends that.
    pub fn is_bad_block(&self) -> bool {
        matches!(
            self.kind(),
            ErrorKind::Checksum { .. }
                | ErrorKind::Damaged(Record::Blob)
                | ErrorKind::Device(blockdev::Error::Read { .. })
        )
    }

    /// Whether a block or a row could not be read. Others still can.
    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(
            self.kind(),
            ErrorKind::Checksum { .. }
                | ErrorKind::Damaged(_)
                | ErrorKind::Device(crate::blockdev::Error::Read { .. })
                | ErrorKind::Kv(crate::kvstore::Error::Damaged { .. })
        )
    }

    /// Whether the object or its collection is not there.
    pub(crate) fn is_gone(&self) -> bool {
        matches!(self.kind(), ErrorKind::NoSuchObject | ErrorKind::NoSuchCollection)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            _ if error.is_no_space() => io::ErrorKind::StorageFull,
            ErrorKind::NoSuchCollection
            | ErrorKind::NoSuchObject
            | ErrorKind::ConditionFailed(Condition::Exists) => io::ErrorKind::NotFound,
            ErrorKind::CollectionExists
            | ErrorKind::ObjectExists
            | ErrorKind::ConditionFailed(Condition::Absent) => io::ErrorKind::AlreadyExists,
            ErrorKind::ReadOnly => io::ErrorKind::ReadOnlyFilesystem,
            ErrorKind::Forbidden(_) | ErrorKind::Frozen => io::ErrorKind::PermissionDenied,
            ErrorKind::OverQuota { .. } => io::ErrorKind::QuotaExceeded,
            ErrorKind::TooLarge { limit: Limit::ObjectSize, .. } => io::ErrorKind::FileTooLarge,
            ErrorKind::Checksum { .. } | ErrorKind::Damaged(_) => io::ErrorKind::InvalidData,
            ErrorKind::Remote { cause: RemoteCause::Damage, .. } => io::ErrorKind::InvalidData,
            ErrorKind::Unsupported(_) => io::ErrorKind::Unsupported,
            ErrorKind::Unavailable(_) | ErrorKind::OutcomeUnknown(_) => io::ErrorKind::TimedOut,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
