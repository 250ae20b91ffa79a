//! Operations on a mounted store that several commands share.

pub(crate) mod batch;
pub(crate) mod collection;
pub(crate) mod download;
pub(crate) mod draft;
pub(crate) mod folder;
pub(crate) mod tally;
pub(crate) mod upload;
