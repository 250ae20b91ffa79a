//! What all of a node's replicas use.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::config::Config;
use super::halt::Halt;
use super::witness::Witness;
use crate::storage::Directory;
use crate::wire::{Miss, Peers};

pub(super) struct Context {
    pub(super) config: Config,
    pub(super) raft_config: Arc<openraft::Config>,
    pub(super) directory: Directory,
    pub(super) peers: Arc<Peers>,
    pub(super) witness: Arc<Witness>,
    pub(super) halt: Halt,
    /// The bytes that the changes under way may take.
    pub(super) promised: AtomicU64,
    /// Held while a replica is filled. One at a time needs the least room.
    pub(super) filling: tokio::sync::Mutex<()>,
}

impl Context {
    /// Stops the node, and gives what a caller is told: to try the others.
    pub(super) fn fail(&self, cause: impl std::fmt::Display) -> Miss {
        Miss::lost(self.halt.fail(cause))
    }
}
