//! Keeps later transactions from changing device bytes under a reader.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::sequencer::{Seq, Sequencer};
use crate::threads::kv_finalize::Event;

/// While this lives, transactions submitted to the sequencer after it was taken write nothing in
/// place and release nothing. They still commit. Hold it for the length of one read, and never
/// across a call that waits for the engine.
#[must_use = "the read is protected only while the pin lives"]
pub struct ReadPin {
    sequencer: Arc<Sequencer>,
    seen: Seq,
}

#[derive(Default)]
pub(crate) struct Pins(Mutex<Readers>);

#[derive(Default)]
struct Readers {
    /// How many readers there are of the state after each transaction.
    counts: BTreeMap<Seq, usize>,
    /// Whether kv_finalize waits for the oldest of them.
    awaited: bool,
}

impl Pins {
    /// Whether no reader is older than `seq`. If one is, kv_finalize is woken when it leaves.
    pub(crate) fn allow(&self, seq: Seq) -> bool {
        let mut readers = self.0.lock();
        let blocked = readers.counts.first_key_value().is_some_and(|(&oldest, _)| oldest < seq);
        readers.awaited |= blocked;
        !blocked
    }
}

impl ReadPin {
    pub(crate) fn new(sequencer: Arc<Sequencer>) -> Self {
        let mut readers = sequencer.pins.0.lock();
        // Read under the lock: once `allow(seq)` has said yes, no pin older than `seq` can appear.
        let seen = sequencer.submitted();
        *readers.counts.entry(seen).or_default() += 1;
        drop(readers);
        Self { sequencer, seen }
    }
}

impl Drop for ReadPin {
    fn drop(&mut self) {
        let mut readers = self.sequencer.pins.0.lock();
        let count = readers.counts.get_mut(&self.seen).expect("a live pin is counted");
        *count -= 1;
        if *count == 0 {
            readers.counts.remove(&self.seen);
            if std::mem::take(&mut readers.awaited) {
                self.sequencer.finalizer.send(Event::Wake);
            }
        }
    }
}

impl std::fmt::Debug for ReadPin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ReadPin").field("seen", &self.seen).finish_non_exhaustive()
    }
}
