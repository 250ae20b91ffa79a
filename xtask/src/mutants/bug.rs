//! A bug to plant.

/// The variable that names the bug to switch on.
pub(super) const SWITCH: &str = "PLANTED_BUG";

pub(super) struct Bug {
    pub(super) name: &'static str,
    /// Under `crates`.
    pub(super) file: &'static str,
    /// An expression that the file has exactly once. Brackets mark it, if it takes context to tell.
    pub(super) right: &'static str,
    /// What stands in for it.
    pub(super) wrong: &'static str,
    pub(super) judge: Judge,
}

/// What must notice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Judge {
    /// The power-loss harness, with its threads in seeded orders.
    Harness,
    /// The tests of one test program whose names contain `filter`.
    Tests { program: &'static str, filter: &'static str },
}
