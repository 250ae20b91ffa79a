//! What can go wrong.

use std::ops::Range;
use std::sync::Arc;

/// The result of an operation on a file system.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each message is complete: it includes its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No file has this name.
    #[error("BlueFS has no file {0:?}")]
    NotFound(String),
    /// A name has this many bytes, which is more than [`MAX_NAME_BYTES`](crate::MAX_NAME_BYTES).
    #[error("a file name of {0} bytes is too long for BlueFS")]
    NameTooLong(usize),
    /// The spare space is used up, and the source has no more. Nothing was changed.
    #[error("no space is left for BlueFS")]
    NoSpace,
    /// A read, a write or a flush failed.
    #[error(transparent)]
    Device(#[from] bluestore_blockdev::Error),
    /// An earlier write or flush failed, so what is durable is unknown. Reads still work.
    #[error("BlueFS takes no changes until it is mounted again, because of a failure: {0}")]
    Poisoned(Arc<Error>),
    /// A write was cut short by a panic. It is seen only as the cause in [`Self::Poisoned`].
    #[error("a thread panicked while it was writing")]
    Panicked,
    /// No copy of the superblock is whole.
    #[error("no BlueFS superblock was found: there is no file system, or all copies are damaged")]
    NoSuperblock,
    /// The format is not one that this version knows.
    #[error("BlueFS format {0} is not supported: use a newer version")]
    UnknownVersion(u32),
    /// The superblock is that of another file system.
    #[error("the BlueFS on this device has UUID {}, not {}", hex(.found), hex(.expected))]
    WrongUuid {
        /// The volume's UUID.
        expected: [u8; 16],
        /// The superblock's.
        found: [u8; 16],
    },
    /// The file system was made with this unit, and the volume names another.
    #[error("this BlueFS was made with a different unit, of {0} bytes")]
    WrongUnit(u64),
    /// The file system has a fast device, and the volume has none.
    #[error("this BlueFS was made with a fast device, which is missing")]
    MissingFastDevice,
    /// The volume has a fast device, and the file system has none.
    #[error("a fast device was given, but this BlueFS was made without one")]
    UnexpectedFastDevice,
    /// The fast device, or the area on it, is not the one that the file system was made with; or
    /// all of its superblocks are damaged.
    #[error("the fast device is not the one that this BlueFS was made with, or is damaged")]
    WrongFastDevice,
    /// The unit is not supported.
    #[error("BlueFS needs a unit that is a power of two from 4 KiB to 64 KiB, not {0} bytes")]
    BadUnit(u64),
    /// Space that was offered cannot be used.
    #[error("BlueFS cannot use bytes {0:?}: they are misaligned, outside the device or in use")]
    BadSpace(Range<u64>),
    /// Something that is known to have been durable does not read back.
    #[error("BlueFS is damaged: {0}")]
    Damaged(#[from] Damage),
    /// The system gave no random number to tell what is written now from what was there before.
    #[error("BlueFS cannot get a random number from the system")]
    NoRandomness,
}

/// What is damaged beyond repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// The snapshot at the start of the log does not match its checksum.
    #[error("the snapshot at the start of its log is unreadable")]
    Snapshot,
    /// A record does not match its checksum, and a later record or the superblock confirms it.
    #[error("the record at byte {position} of its log was durable, and is unreadable")]
    Record {
        /// Where the record starts, counted from the start of the log.
        position: u64,
    },
    /// After a crash, the log's second copy is gone. The same run of damage may have taken the last
    /// records of the first, and nothing would show it. Only [`Remains`](crate::Remains) reports this.
    #[error("one copy of its log is gone, and the other may have lost its last records")]
    UncertainEnd,
    /// The device cannot read a part of the log.
    #[error("the device cannot read its log")]
    Unreadable,
    /// A sector of a file does not match its checksum, and cannot be rebuilt.
    #[error("byte {offset} of a file fails its checksum, and so does its redundancy")]
    File {
        /// Where in the file the sector starts.
        offset: u64,
    },
    /// The checksums match, but what the log says is impossible.
    #[error("its log contradicts itself, or names space that the device does not have")]
    Inconsistent,
}

impl Error {
    /// Whether space ran out: in the file system, or under a sparse file that holds it.
    pub fn is_no_space(&self) -> bool {
        match self {
            Self::NoSpace => true,
            Self::Device(error) => error.is_no_space(),
            Self::Poisoned(cause) => cause.is_no_space(),
            _ => false,
        }
    }
}

impl From<bytes::TryGetError> for Damage {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Inconsistent
    }
}

/// For what must hold of any log that this crate wrote.
pub(crate) fn ensure(holds: bool) -> Result<(), Damage> {
    if holds { Ok(()) } else { Err(Damage::Inconsistent) }
}

fn hex(uuid: &[u8; 16]) -> String {
    format!("{:032x}", u128::from_be_bytes(*uuid))
}
