//! Counts what searches look at, so that tests can bound their cost without a clock.

#[cfg(test)]
thread_local! {
    pub(crate) static EXAMINED: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// Notes that a search looked at one extent, or at one summary of several.
pub(crate) fn examined() {
    #[cfg(test)]
    EXAMINED.set(EXAMINED.get() + 1);
}
