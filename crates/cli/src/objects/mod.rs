//! What several commands do with whole objects.

pub(crate) mod download;
pub(crate) mod removal;
pub(crate) mod upload;
