//! Brings a store up: opens its parts, upgrades and recovers it, and starts its background threads.

#[cfg(feature = "rocksdb")]
pub(crate) mod db_device;
#[cfg(feature = "rocksdb")]
pub(crate) mod db_folder;
mod open;
mod periodic;
pub(crate) mod recovery;
#[cfg(feature = "rocksdb")]
pub(crate) mod rocks;
pub(crate) mod stamped_kv;
pub(crate) mod trimmer;

pub(crate) use self::open::Opened;
pub(crate) use self::periodic::Periodic;
