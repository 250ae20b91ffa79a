//! The user's files: what commands read and write outside the store.

pub(crate) mod draft;
pub(crate) mod input;
pub(crate) mod output_file;
pub(crate) mod output_folder;
pub(crate) mod special;
pub(crate) mod store_files;
