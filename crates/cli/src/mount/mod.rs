//! From a command's arguments to a mounted store, and back.

mod cluster;
mod measurements;
pub(crate) mod notes;
pub(crate) mod object_args;
pub(crate) mod slot;
pub(crate) mod store_args;
pub(crate) mod store_path;
