//! A whole store as a tar stream. `docs/cli.md` gives the layout.

mod backup;
mod layout;
mod members;
mod ordinary;
mod originals;
pub(crate) mod reader;
pub(crate) mod rescue;
mod sharing;
mod spill_list;
mod staging;
pub(crate) mod unpacked;
pub(crate) mod writer;
