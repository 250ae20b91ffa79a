//! A folder tree as objects named by their paths.

pub(crate) mod get;
mod output_folder;
pub(crate) mod put;
pub(crate) mod tally;
