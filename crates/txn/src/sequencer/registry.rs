//! A sequencer, and the list of all that an engine has.

use std::sync::{Arc, OnceLock, Weak};

use bluestore_sync::Mutex;
use bluestore_sync::atomic::{AtomicU64, Ordering};

use super::callbacks::CallbackQueue;
use super::pins::Pins;
use super::progress::Progress;
use crate::error::{Error, Result};
use crate::seq::{Seq, SequencerId};

/// It numbers its transactions, and holds none of them.
///
/// This is the part of an `OpSequencer` that handles and pins hold. It keeps no device open.
pub(crate) struct Sequencer {
    pub(crate) id: SequencerId,
    submitted: AtomicU64,
    pub(crate) progress: Progress,
    pub(crate) pins: Pins,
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

    pub(crate) fn take_number(&self) -> Seq {
        Seq(self.submitted.fetch_add(1, Ordering::AcqRel)).next()
    }

    /// The last number that was taken.
    pub(crate) fn submitted(&self) -> Seq {
        Seq(self.submitted.load(Ordering::Acquire))
    }
}

/// All sequencers of an engine, and why it stopped.
///
/// Once there is a reason, every sequencer has it, those made later too. So nobody waits for ever.
#[derive(Default)]
pub(crate) struct Sequencers {
    next_id: AtomicU64,
    all: Mutex<Vec<Weak<Sequencer>>>,
    failure: OnceLock<Error>,
}

impl Sequencers {
    pub(crate) fn add(&self, make: impl FnOnce(SequencerId) -> Sequencer) -> Arc<Sequencer> {
        let sequencer = Arc::new(make(SequencerId(self.next_id.fetch_add(1, Ordering::Relaxed))));
        let mut all = self.all.lock();
        if all.len() == all.capacity() {
            all.retain(|sequencer| sequencer.strong_count() > 0);
        }
        all.push(Arc::downgrade(&sequencer));
        drop(all);
        if let Err(error) = self.check() {
            sequencer.progress.fail(&error);
        }
        sequencer
    }

    pub(crate) fn live(&self) -> Vec<Arc<Sequencer>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Fails once the engine has stopped.
    pub(crate) fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// Fails all that is not finished. Returns the first reason that it was ever given.
    pub(crate) fn fail(&self, reason: Error) -> Error {
        let reason = self.failure.get_or_init(|| reason);
        self.live().iter().for_each(|sequencer| sequencer.progress.fail(reason));
        reason.clone()
    }
}
