//! The thread that frees the space of removed objects.

use std::sync::Arc;
use std::time::Duration;

use bluestore_sync::thread::{self, JoinHandle};

use super::Store;
use crate::shared::Shared;
use crate::write::WritePolicy;
use crate::{Result, txn};

/// How long it waits for snapshots to end that would have to keep what it removes.
const PAUSE: Duration = Duration::from_millis(200);

/// Dropping it stops the thread after its present step, and waits for that.
pub(super) struct Collector {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Collector {
    fn spawn(shared: &Arc<Shared>, policy: WritePolicy) -> Result<Self> {
        shared.garbage.set_closed(false);
        let its = shared.clone();
        let thread = thread::Builder::new().name("collector".into()).spawn(move || {
            let mut pause = Duration::ZERO;
            while its.garbage.wait(pause) {
                let has_worked = !its.snapshots.are_crowded() && its.collect_some(policy);
                pause = if has_worked { Duration::ZERO } else { PAUSE };
            }
        });
        let thread = Some(thread.map_err(|error| txn::Error::Start(error.into()))?);
        Ok(Self { shared: shared.clone(), thread })
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.shared.garbage.set_closed(true);
        // The panic hook has reported a panic, and the next mount goes on with the garbage.
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

impl Store {
    /// A read-only mount does nothing in the background.
    pub(super) fn start_background(&mut self) -> Result<()> {
        match self.read_only {
            Some(_) => self.shared.garbage.forget(),
            None => self.collector = Some(Collector::spawn(&self.shared, self.policy)?),
        }
        Ok(())
    }

    /// Runs `work` on a store that is drained, and that nothing else changes.
    pub(super) fn undisturbed<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.collector = None;
        let outcome = self.drain().and_then(|()| work(self));
        self.start_background().and(outcome)
    }

    /// Only while [undisturbed](Self::undisturbed).
    pub(super) fn shared_mut(&mut self) -> &mut Shared {
        Arc::get_mut(&mut self.shared).expect("the background threads have stopped")
    }
}
