//! A file for each parser. It says what the input is, makes sound ones, and tries any.

pub(crate) mod archive;
pub(crate) mod bluefs;
pub(crate) mod cluster;
pub(crate) mod journal;
pub(crate) mod label;
pub(crate) mod nbd;
pub(crate) mod rows;
pub(crate) mod socket;
