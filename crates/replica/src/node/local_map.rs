//! This node's copy of the [`ClusterMap`], and whom it is to ask for news next.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::model::{Address, ClusterMap, LostMark, NodeEntry, NodeId, StoredMap};

#[derive(Default)]
pub(super) struct LocalMap {
    pub(super) stored: Mutex<StoredMap>,
    pub(super) next_round: Mutex<Round>,
    /// Starts that round early.
    pub(super) urgent: Notify,
}

#[derive(Default)]
pub(super) struct Round {
    pub(super) asks_all: bool,
    /// Addresses that clients have named.
    pub(super) hints: BTreeSet<Address>,
}

impl LocalMap {
    pub(super) fn own(&self) -> Option<(NodeId, NodeEntry)> {
        self.stored.lock().own.clone()
    }

    pub(super) fn is_lost(&self, node: NodeId) -> bool {
        self.stored.lock().others.lost.get(&node).is_some_and(|mark| mark.is_lost)
    }

    pub(super) fn set_lost(&self, node: NodeId, is_lost: bool) {
        let lost = &mut self.stored.lock().others.lost;
        let version = lost.get(&node).map_or(0, |old| old.version.saturating_add(1));
        lost.insert(node, LostMark { version, is_lost });
    }

    pub(super) fn whole(&self) -> ClusterMap {
        let StoredMap { own, mut others, .. } = self.stored.lock().clone();
        others.nodes.extend(own);
        others
    }

    pub(super) fn ask_all(&self) {
        self.next_round.lock().asks_all = true;
        self.urgent.notify_one();
    }
}
