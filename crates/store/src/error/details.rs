//! What some kinds of error say in particular.

use serde::{Deserialize, Serialize};

/// The class of a [`Remote`](crate::ErrorKind::Remote) error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RemoteCause {
    /// See [`Error::is_no_space`](crate::Error::is_no_space).
    NoSpace,
    /// See [`Error::is_damage`](crate::Error::is_damage).
    Damage,
    /// Something is over a limit.
    TooLarge,
    /// The request makes no sense there.
    Invalid,
    /// Anything else.
    Other,
}

/// Why a device will not do as a store's db device.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DbDeviceProblem {
    /// Nothing is there.
    #[error("is missing")]
    Missing,
    /// It is no store's.
    #[error("has no bluestore label: it is blank, or holds something else")]
    NoLabel,
    /// It is another store's, or a main device.
    #[error("is not this store's: it is another device, of the store {store}")]
    #[non_exhaustive]
    Another {
        /// The UUID in its label.
        store: String,
    },
    /// It has lost its end.
    #[error("is smaller than it was")]
    TooSmall,
    /// `mkfs` found data on it, and was not told to overwrite it.
    #[error("is not blank")]
    NotBlank,
}

/// Why a [`Snapshot`](crate::Snapshot) has expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Expiry {
    /// The store was full.
    #[error("the store is full and writers needed the space that it kept")]
    Space,
    /// Snapshots held more old metadata than they may.
    #[error("the metadata that has changed since took more memory than cache_size allows")]
    Memory,
}

/// How a device and its database differ in age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Mismatch {
    /// The device was used with a later key-value store.
    #[error("the database is older than the device, and lacks its latest changes")]
    DatabaseOlder,
    /// The key-value store was used with a later device.
    #[error("the device is older than the database, and lacks its latest changes")]
    DeviceOlder,
    /// The store was copied, and each half comes from a copy that has been used since.
    #[error("the database and the device come from two copies that have each been used since")]
    Diverged,
}

/// A kind of metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Record {
    /// The first sector of the device.
    #[strum(to_string = "the device's label")]
    Label,
    /// The rows that identify the key-value store.
    #[strum(to_string = "the superblock")]
    Superblock,
    /// A collection's id and settings.
    #[strum(to_string = "a collection's record")]
    Collection,
    /// An object's id and size.
    #[strum(to_string = "the onode")]
    Onode,
    /// Where a part of an object's data is.
    #[strum(to_string = "the extent map")]
    ExtentMap,
    /// Compressed data that has good checksums and still does not decompress.
    #[strum(to_string = "a compressed blob")]
    Blob,
    /// How many users cloned space has.
    #[strum(to_string = "the reference count of shared space")]
    RefCounts,
    /// Which space is free.
    #[strum(to_string = "the freelist")]
    Freelist,
    /// What shows that the device and the key-value store are of one age. A mount with
    /// [`Options::accept_mismatch`](crate::Options::accept_mismatch) writes it anew.
    #[strum(to_string = "the stamp that ties the device to its database")]
    Stamp,
}
