//! The causes of errors.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strum::VariantNames;

use super::details::{DbDeviceProblem, Expiry, Mismatch, Record, RemoteCause};
use crate::condition::Condition;
use crate::limits::{FORMAT_VERSION, Limit};
use crate::option_name::OptionName;
use crate::{allocator, blockdev, bluefs, freelist, kvstore, txn};

/// The cause of an [`Error`](crate::Error).
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The collection does not exist.
    #[error("no such collection")]
    NoSuchCollection,
    /// The collection exists already.
    #[error("the collection exists")]
    CollectionExists,
    /// A collection that holds objects cannot be removed.
    #[error("the collection is not empty")]
    CollectionNotEmpty,
    /// The name cannot be a collection's.
    #[error("a collection's name must not be empty or hold a slash")]
    BadCollectionName,
    /// A split or merge names one collection twice.
    #[error("source and target are the same collection")]
    SameCollection,
    /// The collection cannot go away while an [`Upload`](crate::Upload) into it is unfinished,
    /// or a clone from it to another collection.
    #[error("an upload into the collection is unfinished")]
    UploadInProgress,
    /// The object does not exist.
    #[error("no such object")]
    NoSuchObject,
    /// The object exists already.
    #[error("the object exists")]
    ObjectExists,
    /// The object is [frozen](crate::Transaction::freeze).
    #[error("the object is frozen")]
    Frozen,
    /// The transaction would take the collection past its [quota](crate::Transaction::set_quota).
    #[error(
        "the collection's quota of {quota} bytes has no room for {wanted} more: {used} are used"
    )]
    OverQuota {
        /// The collection's quota.
        quota: u64,
        /// What counts against it.
        used: u64,
        /// What the transaction would add.
        wanted: u64,
    },
    /// What the transaction [requires](crate::Transaction::require) does not hold.
    #[error("the transaction requires that {0}")]
    ConditionFailed(Condition),
    /// The bytes are not those of a [transaction](crate::Transaction::to_bytes).
    #[error("the transaction cannot be decoded: {0}")]
    BadEncoding(String),
    /// A [`Recording`](crate::Recording) cannot be read.
    #[error("the recording cannot be read: {0}")]
    BadRecording(String),
    /// The range to clone reaches past the end of its source.
    #[error("the range ends at byte {end}, past the object's {size} bytes")]
    #[non_exhaustive]
    PastSourceEnd {
        /// Where the range ends.
        end: u64,
        /// The source's size.
        size: u64,
    },
    /// The store is full.
    #[error("the store is full: the next {wanted} bytes do not fit in the {free} that are left")]
    #[non_exhaustive]
    NoSpace {
        /// What the step that failed asked for.
        wanted: u64,
        /// What the transaction's earlier steps had left.
        free: u64,
    },
    /// The [`Snapshot`](crate::Snapshot) was ended for the sake of writers. A new one works.
    #[error("the snapshot has expired, since {0}")]
    SnapshotExpired(Expiry),
    /// The store was mounted with [`Options::read_only`](crate::Options::read_only).
    #[error("the store is mounted read-only")]
    ReadOnly,
    /// The program has [forbidden](crate::Store::forbid_changes) changes, for this reason.
    #[error("{0}")]
    Forbidden(String),
    /// Something is larger than the store allows.
    #[error("{limit} of {actual} bytes is over the limit of {}", .limit.bytes())]
    #[non_exhaustive]
    TooLarge {
        /// Which limit.
        limit: Limit,
        /// The size that was asked for.
        actual: u64,
    },
    /// The device returned other bytes than were written.
    #[error("bad checksum at offset {offset} (device byte {address})")]
    #[non_exhaustive]
    Checksum {
        /// The offset in the object of the 4 KiB block, or of the compressed blob.
        offset: u64,
        /// Where on the device the bad block is.
        address: u64,
    },
    /// Metadata cannot be decoded, or contradicts other metadata.
    #[error("{0} is damaged")]
    Damaged(Record),
    /// This kind of [`Readable`](crate::Readable) or [`Writable`](crate::Writable) cannot do that.
    #[error("{0}")]
    Unsupported(String),
    /// A cluster has lost a snapshot, and what was to be read from it may have changed since.
    #[error("it changed while it was read: try again, or read a clone of it")]
    ChangedWhileRead,
    /// The server or the cluster did not answer. Nothing was changed.
    #[error("{0}")]
    Unavailable(String),
    /// The server or the cluster did not answer, and the change may or may not have been made.
    #[error("{0}")]
    OutcomeUnknown(String),
    /// Another process has failed or refused, and the details have stayed there.
    #[error("{message}")]
    #[non_exhaustive]
    Remote {
        /// What a caller can act on.
        cause: RemoteCause,
        /// What that process said.
        message: String,
    },

    /// The path is neither a folder with a `block` in it nor a device with a label.
    #[error("there is no store at {}", .0.display())]
    NotAStore(PathBuf),
    /// The device does not start with a store's label.
    #[error("the device has no bluestore label: it is blank, or holds something else")]
    NoLabel,
    /// The store is damaged, so that the change could destroy more. Nothing was changed.
    #[error("the store must be repaired first: {0}")]
    NeedsRepair(String),
    /// The store keeps its metadata outside the device, and that was not given.
    #[error(
        "the device's database is elsewhere: name the store's folder, or give its key-value store"
    )]
    DatabaseElsewhere,
    /// A store from an earlier release lacks the space to take its database onto its device.
    #[error(
        "upgrading the store needs {missing} more bytes on its device: grow the device, or export \
         the store and import it into a new one"
    )]
    #[non_exhaustive]
    NoSpaceToUpgrade {
        /// How much more it needs.
        missing: u64,
    },
    /// The store's second device cannot be used.
    #[error("the db device {path:?} {problem}")]
    #[non_exhaustive]
    BadDbDevice {
        /// Where it was looked for.
        path: PathBuf,
        /// What is wrong.
        problem: DbDeviceProblem,
    },
    /// The store is a copy that still refers to a device of the original, which using it would harm.
    #[error("this is a copy of the store at {original:?}, and {device:?} is still the original's")]
    #[non_exhaustive]
    SharedWithOriginal {
        /// The original's main device, or its folder.
        original: PathBuf,
        /// The db device, or the device that `block` is a link to.
        device: PathBuf,
    },
    /// The store is not the file or folder that last used its device. If it was moved or restored,
    /// and is no copy, say so with [`Options::adopt_devices`](crate::Options::adopt_devices).
    #[error("{device:?} was last used by another store, at {last:?}, of which this may be a copy")]
    #[non_exhaustive]
    MovedOrCopied {
        /// Where that store's main device or folder was.
        last: PathBuf,
        /// The db device, or the device that `block` is a link to.
        device: PathBuf,
    },
    /// The device is a store's second one, and was given as its main one.
    #[error("this is the db device of the store {store}, not its main device")]
    #[non_exhaustive]
    IsDbDevice {
        /// The store's UUID.
        store: String,
    },
    /// The store was written by a later version.
    #[error("the store has format {0}; this version reads up to format {max}", max = FORMAT_VERSION)]
    NewerFormat(u32),
    /// The key-value store was not made together with the device.
    #[error("the database belongs to {}, not to this device's store {device}", .database.as_deref().unwrap_or("no store"))]
    #[non_exhaustive]
    WrongDatabase {
        /// The UUID in the device's label.
        device: String,
        /// The UUID in the key-value store, if it has one.
        database: Option<String>,
    },
    /// The device and the key-value store are one store's, from different times. See
    /// [`Options::accept_mismatch`](crate::Options::accept_mismatch).
    #[error("{0}; the option accept_mismatch mounts the store anyway")]
    Mismatch(#[from] Mismatch),
    /// The device is smaller than the store on it, or than any store.
    #[error("the device is too small: it has {size} bytes and the store needs {needed}")]
    #[non_exhaustive]
    DeviceTooSmall {
        /// The device's size.
        size: u64,
        /// The least that would do.
        needed: u64,
    },
    /// `mkfs` found a store, and was not told to replace it.
    #[error("a store exists there already")]
    StoreExists,
    /// `mkfs` needs this name in the store's folder, and something that is not a store's has it.
    #[error("{} is in the way, and is not part of a store", .0.display())]
    InTheWay(PathBuf),
    /// `mkfs` found data on the device, and was not told to overwrite it.
    #[error("the device is not blank")]
    DeviceNotBlank,
    /// No option has this name.
    #[error("unknown option {0:?}; the options are {known}", known = OptionName::VARIANTS.join(", "))]
    UnknownOption(String),
    /// An option or a size cannot have this value.
    #[error("{value:?} is not a valid {what}: expected {expected}")]
    #[non_exhaustive]
    BadValue {
        /// What was being set.
        what: String,
        /// What it was given.
        value: String,
        /// What would do.
        expected: String,
    },

    /// A file of the store's folder cannot be used.
    #[serde(skip)]
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// What the operating system said.
        cause: Arc<io::Error>,
    },
    /// The device failed, or cannot be opened.
    #[serde(skip)]
    #[error(transparent)]
    Device(#[from] blockdev::Error),
    /// The key-value store failed, or cannot be opened.
    #[serde(skip)]
    #[error(transparent)]
    Kv(#[from] kvstore::Error),
    /// BlueFS failed, or is damaged.
    #[serde(skip)]
    #[error(transparent)]
    BlueFs(#[from] bluefs::Error),
    /// The freelist failed.
    #[serde(skip)]
    #[error(transparent)]
    Freelist(#[from] freelist::Error),
    /// The allocator failed, for another reason than a full store.
    #[serde(skip)]
    #[error(transparent)]
    Allocator(#[from] allocator::Error),
    /// The transaction engine failed, or is [poisoned](txn::Error::Poisoned).
    #[serde(skip)]
    #[error(transparent)]
    Engine(#[from] txn::Error),
}

impl RemoteCause {
    /// An error of this class.
    pub fn because(self, message: impl ToString) -> ErrorKind {
        ErrorKind::Remote { cause: self, message: message.to_string() }
    }
}

impl From<Record> for ErrorKind {
    fn from(record: Record) -> Self {
        Self::Damaged(record)
    }
}
