//! One sequencer: it numbers its transactions, and holds none of them.

use bluestore_sync::atomic::{AtomicU64, Ordering};

use super::callbacks::CallbackQueue;
use super::pins::Pins;
use super::progress::Progress;
use crate::seq::{Seq, SequencerId};

/// The part of an `OpSequencer` that handles and pins hold. It keeps no device open.
pub(crate) struct Sequencer {
    id: SequencerId,
    submitted: AtomicU64,
    progress: Progress,
    pins: Pins,
}

impl Sequencer {
    /// `reader_left` is called when a pin that held a transaction back is dropped.
    pub(crate) fn new(
        id: SequencerId,
        callbacks: CallbackQueue,
        reader_left: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        let (progress, pins) = (Progress::new(callbacks), Pins::new(reader_left));
        Self { id, submitted: AtomicU64::new(0), progress, pins }
    }

    pub(crate) fn id(&self) -> SequencerId {
        self.id
    }

    pub(crate) fn take_number(&self) -> Seq {
        Seq(self.submitted.fetch_add(1, Ordering::AcqRel)).next()
    }

    /// The last number that was taken.
    pub(crate) fn submitted(&self) -> Seq {
        Seq(self.submitted.load(Ordering::Acquire))
    }

    pub(crate) fn progress(&self) -> &Progress {
        &self.progress
    }

    pub(crate) fn pins(&self) -> &Pins {
        &self.pins
    }
}
