//! The finisher threads run commit callbacks, the only user code that may take its time.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::sequencer::Callbacks;

pub(crate) fn run(callbacks: Callbacks) {
    while let Ok((callback, outcome)) = callbacks.recv() {
        // A callback's panic is its own affair: the panic hook has reported it.
        drop(catch_unwind(AssertUnwindSafe(|| callback(outcome))));
    }
}
