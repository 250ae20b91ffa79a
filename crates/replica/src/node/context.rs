//! What all of a node's replicas use.

use std::sync::Arc;

use super::config::Config;
use super::halt::Halt;
use crate::storage::Directory;
use crate::wire::{Miss, Peers};

pub(super) struct Context {
    pub(super) config: Config,
    pub(super) raft_config: Arc<openraft::Config>,
    pub(super) directory: Directory,
    pub(super) peers: Arc<Peers>,
    pub(super) halt: Halt,
}

impl Context {
    /// Stops the node, and gives what a caller is told: to try the others.
    pub(super) fn fail(&self, cause: impl std::fmt::Display) -> Miss {
        Miss::lost(self.halt.fail(cause))
    }
}
