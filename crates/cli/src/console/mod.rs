//! What the user sees: reports on standard output, and messages on standard error.

mod clap_output;
mod escape;
pub(crate) mod failure;
pub(crate) mod hint;
pub(crate) mod listing;
pub(crate) mod progress;
pub(crate) mod report;
pub(crate) mod signals;
pub(crate) mod stderr;
pub(crate) mod stdout;
pub(crate) mod text;
