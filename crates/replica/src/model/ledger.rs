//! What a node remembers about rollbacks, and what it concludes from a peer's word.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ids::ReplicaId;
use super::lineage::Lineage;

/// A node goes by the id of its replica of the roster.
pub(crate) type NodeId = ReplicaId;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    pub(crate) own: Lineage,
    /// As each was last seen.
    pub(crate) peers: BTreeMap<NodeId, Lineage>,
    pub(crate) flags: BTreeSet<(ReplicaId, Flag)>,
}

/// What may be wrong with one of the node's replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Flag {
    /// It may have forgotten votes and entries.
    RolledBack,
    /// A leader may lack committed entries, so none in its log is given up.
    KeepsLog,
    /// The leader lacks an entry that it must keep.
    LogDiffers,
    /// The leader had another hash at the same entry.
    HashDiffers,
}

/// A node's own lineage, and some that it has seen.
#[derive(Serialize, Deserialize)]
pub(crate) struct Testimony {
    pub(crate) from: NodeId,
    pub(crate) lineages: BTreeMap<NodeId, Lineage>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Findings {
    pub(crate) is_rolled_back: bool,
    /// The sender has been rolled back, and has not learned of it yet.
    pub(crate) is_sender_unaware: bool,
    /// Some node has taken part in Raft after a rollback.
    pub(crate) may_have_forked: bool,
}

impl Ledger {
    pub(crate) fn hear(&mut self, own: NodeId, testimony: Testimony) -> Findings {
        let mut findings = Findings::default();
        for (node, told) in testimony.lineages {
            if node == own {
                let fork = self.own.fork_from(&told);
                if !self.own.includes(&told) && !fork.is_noticed {
                    self.own.begin_recovery(&told);
                    findings.is_rolled_back = true;
                    findings.may_have_forked |= fork.is_harmful;
                }
                continue;
            }
            let seen = self.peers.entry(node).or_default();
            let fork = told.fork_from(seen);
            let is_news = if told.includes(seen) {
                true
            } else if seen.includes(&told) {
                false
            } else if node == testimony.from {
                findings.may_have_forked |= fork.is_harmful;
                findings.is_sender_unaware = !fork.is_noticed;
                // Until then, what was seen is the evidence.
                fork.is_noticed
            } else {
                let is_harmful = fork.is_harmful && !seen.fork_from(&told).is_noticed;
                findings.may_have_forked |= is_harmful;
                is_harmful
            };
            if is_news {
                *seen = told;
            }
        }
        findings
    }
}
