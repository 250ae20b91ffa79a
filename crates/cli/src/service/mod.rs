//! The calls that the archive makes of a store.

pub(crate) mod client;
pub(crate) mod protocol;
