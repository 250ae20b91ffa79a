//! Makes a store. The label comes last, so a device with a label has a whole store.

mod new_store;
#[cfg(feature = "rocksdb")]
mod on_path;
mod plan;

pub(crate) use self::new_store::NewStore;
#[cfg(feature = "rocksdb")]
pub use self::on_path::Backing;
pub(crate) use self::plan::file_size;
#[cfg(feature = "rocksdb")]
pub(crate) use self::{
    new_store::{add_first_rows, check_db_device, make_private, prepare_db_device},
    on_path::on_path,
    plan::bluefs_bytes,
};
