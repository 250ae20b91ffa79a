//! Notices that the node's disk hangs.
//!
//! A heartbeat needs no disk, so such a node would look healthy. Its replicas therefore refuse
//! heartbeats and end their copies, and the others then stop waiting for them.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use crate::wire::CallError;

/// A write that takes longer is taken to hang.
const LONGEST_WRITE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Watchdog {
    is_hung: watch::Sender<bool>,
}

impl Watchdog {
    /// For the write that the node makes every few heartbeats.
    pub(super) async fn watch(&self, write: impl Future<Output = ()>) {
        let mut write = pin!(write);
        if timeout(LONGEST_WRITE, &mut write).await.is_err() {
            tracing::warn!("the disk hangs: this node's replicas are out of service meanwhile");
            self.is_hung.send_replace(true);
            write.await;
            self.is_hung.send_replace(false);
        }
    }

    pub(super) fn is_hung(&self) -> bool {
        *self.is_hung.borrow()
    }

    /// Ends when the disk hangs, which may be at once.
    pub(super) fn hang(&self) -> impl Future<Output = ()> + use<> {
        let mut is_hung = self.is_hung.subscribe();
        async move { drop(is_hung.wait_for(|&it| it).await) }
    }

    /// Gives up on `work` if the disk hangs.
    pub(super) async fn unless_hung<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        tokio::select! {
            biased;
            () = self.hang() => Err(CallError::lost("its disk hangs")),
            outcome = work => Ok(outcome),
        }
    }

    /// The same for a write, which may hang although the node's own does not.
    pub(super) async fn unless_stuck<T>(
        &self,
        write: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        let outcome = if self.is_hung() { None } else { timeout(LONGEST_WRITE, write).await.ok() };
        outcome.ok_or_else(|| CallError::lost("its disk hangs"))
    }
}
