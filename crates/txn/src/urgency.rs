//! Whether anyone waits for background work.
//!
//! Background work normally waits a little, so that more can be done at once. While a thread is
//! blocked on that work, waiting only wastes its time.

use bluestore_sync::atomic::{AtomicUsize, Ordering};
use std::sync::Arc;

/// Counts the blocked threads. Clones count together.
#[derive(Clone, Default)]
pub(crate) struct Urgency(Arc<AtomicUsize>);

/// Background work is urgent while one of these lives.
pub(crate) struct Urgent<'a>(&'a Urgency);

impl Urgency {
    /// The caller then wakes the threads that it waits for, so that they notice.
    pub(crate) fn raise(&self) -> Urgent<'_> {
        self.0.fetch_add(1, Ordering::SeqCst);
        Urgent(self)
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst) > 0
    }
}

impl Drop for Urgent<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::SeqCst);
    }
}
