//! A store's devices: finding them by path, their labels, and their other fixed sectors.

mod devices;
pub(crate) mod files;
#[cfg(feature = "rocksdb")]
pub(crate) mod folder;
pub(crate) mod headroom;
mod joined;
pub(crate) mod labels;
pub(crate) mod ownership;
pub(crate) mod timed;
pub(crate) mod traffic;
pub(crate) mod twins;

pub(crate) use self::devices::{Device, Devices};
