//! What all of a node's replicas use, and whether the node has stopped.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::sync::watch;

use super::config::Config;
use super::rollback::RollbackDetector;
use super::watchdog::Watchdog;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Room;
use crate::pacer::Pacer;
use crate::storage::{Directory, SharedWriter};
use crate::wire::{CallError, Peers};

pub(super) struct Context {
    pub(super) config: Config,
    pub(super) raft_config: Arc<openraft::Config>,
    pub(super) directory: Directory,
    pub(super) writer: Arc<SharedWriter>,
    pub(super) peers: Arc<Peers>,
    pub(super) rollbacks: Arc<RollbackDetector>,
    pub(super) halt: Halt,
    pub(super) watchdog: Watchdog,
    /// The bytes that the changes under way may take.
    pub(super) promised: AtomicU64,
    /// A permit is held while a replica is refilled.
    pub(super) refills: tokio::sync::Semaphore,
    pub(super) refill_pacer: Pacer,
    pub(super) scrub_pacer: Pacer,
}

impl Context {
    /// How full the store is. If it cannot say, the node stops.
    pub(super) fn room(&self) -> Result<Room, CallError> {
        Room::of(self.directory.store()).map_err(|error| self.fail(error))
    }

    /// Stops the node, and gives what a caller is told: to try the others.
    pub(super) fn fail(&self, cause: impl Display) -> CallError {
        CallError::lost(self.halt.fail(cause))
    }
}

/// Whether the node has stopped, and why. Only the first reason counts. Clones are the same.
#[derive(Clone, Debug, Default)]
pub(super) struct Halt(watch::Sender<Option<Result<()>>>);

impl Halt {
    pub(super) fn ask(&self) {
        self.set(Ok(()));
    }

    pub(super) fn fail(&self, cause: impl Display) -> Error {
        let error = ErrorKind::Stopped.because(format_args!("the node has stopped: {cause}"));
        self.set(Err(error.clone()));
        error
    }

    fn set(&self, outcome: Result<()>) {
        self.0.send_modify(|first| _ = first.get_or_insert(outcome));
    }

    pub(super) fn outcome(&self) -> Option<Result<()>> {
        self.0.borrow().clone()
    }

    pub(super) async fn wait(&self) -> Result<()> {
        drop(self.0.subscribe().wait_for(Option::is_some).await);
        self.outcome().unwrap_or(Ok(()))
    }
}
