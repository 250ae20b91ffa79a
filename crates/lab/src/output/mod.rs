//! The files that an experiment leaves.

pub(crate) mod csv;
pub(crate) mod page;
pub(crate) mod plot;
pub(crate) mod record;
