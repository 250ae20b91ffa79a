//! All sequencers of an engine, and why it stopped.
//!
//! Once there is a reason, every sequencer has it, those made later too. So nobody waits for ever.

use bluestore_sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bluestore_sync::Mutex;

use super::stream::Sequencer;
use crate::error::{Error, Result};
use crate::seq::SequencerId;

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
            sequencer.progress().fail(&error);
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
        self.live().iter().for_each(|sequencer| sequencer.progress().fail(reason));
        reason.clone()
    }
}
