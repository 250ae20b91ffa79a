//! The readers of a sequencer's data, which later transactions must not disturb.
//!
//! Once [`Pins::allow`] has said yes to a transaction, no reader older than it can appear.

use std::collections::BTreeMap;

use bluestore_sync::Mutex;

use crate::seq::Seq;

pub(crate) struct Pins {
    readers: Mutex<Readers>,
    reader_left: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct Readers {
    /// How many readers there are of the state after each transaction.
    counts: BTreeMap<Seq, usize>,
    /// Whether a transaction waits for the oldest of them.
    awaited: bool,
}

impl Pins {
    pub(super) fn new(reader_left: impl Fn() + Send + Sync + 'static) -> Self {
        Self { readers: Mutex::default(), reader_left: Box::new(reader_left) }
    }

    /// Whether no reader is older than `seq`. If one is, `reader_left` is called when it leaves.
    pub(crate) fn allow(&self, seq: Seq) -> bool {
        let mut readers = self.readers.lock();
        let blocked = readers.counts.first_key_value().is_some_and(|(&oldest, _)| oldest < seq);
        readers.awaited |= blocked;
        !blocked
    }

    /// Adds a reader of the last submitted transaction, and returns that number. It is asked for
    /// under the lock, so that it cannot be older than one that was allowed.
    pub(crate) fn add(&self, submitted: impl FnOnce() -> Seq) -> Seq {
        let mut readers = self.readers.lock();
        let seen = submitted();
        *readers.counts.entry(seen).or_default() += 1;
        seen
    }

    pub(crate) fn remove(&self, seen: Seq) {
        let mut readers = self.readers.lock();
        let count = readers.counts.get_mut(&seen).expect("a live pin is counted");
        *count -= 1;
        if *count == 0 {
            readers.counts.remove(&seen);
            if std::mem::take(&mut readers.awaited) {
                (self.reader_left)();
            }
        }
    }
}
