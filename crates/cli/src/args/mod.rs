//! Parsers for the kinds of argument that several commands take.

pub(crate) mod choice;
pub(crate) mod expectation;
pub(crate) mod file;
pub(crate) mod name;
pub(crate) mod option;
pub(crate) mod seconds;
pub(crate) mod size;
pub(crate) mod store;
