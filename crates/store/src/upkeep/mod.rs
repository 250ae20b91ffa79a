//! Splits and merges collections.

pub(crate) mod split;
