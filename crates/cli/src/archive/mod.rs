//! A whole store as a tar stream. `docs/cli.md` gives the layout.

mod layout;
mod ordinary;
pub(crate) mod reader;
pub(crate) mod rescue;
mod sharing;
mod staging;
pub(crate) mod writer;
