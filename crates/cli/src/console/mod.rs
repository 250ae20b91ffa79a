//! What the user sees: reports on standard output, and messages on standard error.

pub(crate) mod failure;
pub(crate) mod hint;
pub(crate) mod progress;
pub(crate) mod signals;
pub(crate) mod stderr;
pub(crate) mod stdout;
pub(crate) mod text;
