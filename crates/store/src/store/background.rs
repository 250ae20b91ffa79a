//! Starts and stops what a store does in the background.

use std::sync::Arc;

use super::Store;
use super::collector::Collector;
use crate::Result;
use crate::shared::Shared;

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
