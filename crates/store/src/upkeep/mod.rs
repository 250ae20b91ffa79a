//! Work on the store as a whole: making it, opening its parts, checking it and tidying it.

pub(crate) mod devices;
pub(crate) mod fsck;
mod header;
#[cfg_attr(not(feature = "rocksdb"), expect(dead_code))]
pub(crate) mod headroom;
mod joined;
pub(crate) mod labels;
pub(crate) mod mkfs;
mod new_label;
pub(crate) mod parts;
pub(crate) mod paths;
pub(crate) mod periodic;
pub(crate) mod recovery;
pub(crate) mod split;
mod stamped_kv;
pub(crate) mod stamper;
pub(crate) mod trimmer;

#[cfg(feature = "rocksdb")]
pub(crate) mod db_export;
#[cfg(feature = "rocksdb")]
pub(crate) mod files;
#[cfg(feature = "rocksdb")]
mod folder;
#[cfg(feature = "rocksdb")]
pub(crate) mod migration;
#[cfg(feature = "rocksdb")]
pub(crate) mod mkfs_folder;
#[cfg(feature = "rocksdb")]
pub(crate) mod ownership;
#[cfg(feature = "rocksdb")]
mod rocks;
#[cfg(feature = "rocksdb")]
pub(crate) mod salvage;
#[cfg(feature = "rocksdb")]
pub(crate) mod whole;
