//! The user's files: what commands read and write outside the store.

pub(crate) mod chunks;
pub(crate) mod extension;
pub(crate) mod identity;
pub(crate) mod input;
pub(crate) mod lock;
pub(crate) mod output_file;
pub(crate) mod overwrite;
pub(crate) mod permissions;
pub(crate) mod store_files;
pub(crate) mod temporary_name;
