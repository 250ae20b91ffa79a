//! Makes a store. The label comes last, so a device with a label has a whole store.

mod new_store;
#[cfg(feature = "rocksdb")]
mod on_path;
mod plan;

pub(crate) use self::new_store::{NewStore, add_first_rows};
#[cfg(feature = "rocksdb")]
pub use self::on_path::Backing;
#[cfg(feature = "rocksdb")]
pub(crate) use self::on_path::on_path;
pub(crate) use self::plan::{bluefs_bytes, file_size};
