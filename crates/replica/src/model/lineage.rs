//! What shows that a node's store has been rolled back: the list of its runs.
//!
//! Each start begins a run with a random id, and a run counts ticks. Peers hear of either only once
//! it is durable. So after a crash a node's lineage includes all that anyone has seen of it, and
//! after a rollback it does not, however long the node runs.
//!
//! The [`Ledger`] is what a node remembers about rollbacks, and checks each peer's report against.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::ids::{ReplicaId, RunId};

const RUNS_KEPT: usize = 64;

/// The oldest run is first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Lineage(VecDeque<Run>);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Run {
    number: u64,
    id: RunId,
    ticks: u64,
    kind: RunKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum RunKind {
    /// None of the node's replicas has voted or followed a leader in it.
    Idle,
    Active,
    /// It began when the node learned of a rollback.
    Recovery,
}

/// How a lineage has gone on since it parted from another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Fork {
    /// Whether the node has learned of the rollback.
    pub(crate) is_noticed: bool,
    /// Whether it voted or followed a leader before that, so that a group may have two histories.
    pub(crate) is_harmful: bool,
}

impl Lineage {
    pub(crate) fn current_run(&self) -> RunId {
        self.0.back().map(|run| run.id).unwrap_or_default()
    }

    pub(crate) fn begin_run(&mut self) {
        // A crash may have lost the record of that.
        self.note_activity();
        self.push(self.next_number(), RunKind::Idle);
    }

    /// `lost` is what a peer has seen of this node.
    fn begin_recovery(&mut self, lost: &Self) {
        self.push(self.next_number().max(lost.next_number()), RunKind::Recovery);
    }

    pub(crate) fn note_activity(&mut self) {
        if let Some(run) = self.0.back_mut().filter(|run| run.kind == RunKind::Idle) {
            run.kind = RunKind::Active;
        }
    }

    pub(crate) fn tick(&mut self, run: RunId) {
        self.0.iter_mut().filter(|it| it.id == run).for_each(|it| it.ticks += 1);
    }

    /// Whether `other` is this one as of now or earlier. One that is too old to tell counts as such.
    fn includes(&self, other: &Self) -> bool {
        let has = |last: &Run| self.0.iter().any(|it| it.id == last.id && it.ticks >= last.ticks);
        self.starts_after(other) || other.0.back().is_none_or(has)
    }

    fn starts_after(&self, other: &Self) -> bool {
        other.0.back().is_some_and(|last| last.number < self.first_number())
    }

    fn fork_from(&self, other: &Self) -> Fork {
        let is_new = |run: &&Run| {
            run.number >= other.first_number() && other.0.iter().all(|it| it.id != run.id)
        };
        let mut kinds = self.0.iter().filter(is_new).map(|run| run.kind);
        Fork {
            is_noticed: kinds.clone().any(|kind| kind == RunKind::Recovery),
            is_harmful: kinds.find(|&kind| kind != RunKind::Idle) == Some(RunKind::Active),
        }
    }

    fn first_number(&self) -> u64 {
        self.0.front().map_or(0, |run| run.number)
    }

    fn next_number(&self) -> u64 {
        self.0.back().map_or(0, |run| run.number.saturating_add(1))
    }

    fn push(&mut self, number: u64, kind: RunKind) {
        if self.0.len() >= RUNS_KEPT {
            self.0.pop_front();
        }
        self.0.push_back(Run { number, id: RunId::random(), ticks: 0, kind });
    }
}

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
    /// A leader had another hash at the same entry, and no majority has confirmed its own.
    HashDiffers,
}

/// A node's own lineage, and some that it has seen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Lineages {
    pub(crate) from: NodeId,
    pub(crate) by_node: BTreeMap<NodeId, Lineage>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Findings {
    pub(crate) is_rolled_back: bool,
    /// The sender has been rolled back, and has not learned of it yet.
    pub(crate) is_sender_unaware: bool,
    /// Some node has taken part in Raft after a rollback, or has restarted too often to tell.
    pub(crate) may_have_forked: bool,
}

impl Ledger {
    pub(crate) fn hear(&mut self, own: NodeId, lineages: Lineages) -> Findings {
        let mut findings = Findings::default();
        for (node, told) in lineages.by_node {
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
                findings.may_have_forked |= told.starts_after(seen);
                true
            } else if seen.includes(&told) {
                false
            } else if node == lineages.from {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut lineage: Lineage, starts: usize, ticks: u64) -> Lineage {
        (0..starts).for_each(|_| lineage.begin_run());
        (0..ticks).for_each(|_| lineage.tick(lineage.current_run()));
        lineage
    }

    #[test]
    fn restarts_are_no_rollback() {
        let seen = after(Lineage::default(), 3, 5);
        for starts in [0, 1, RUNS_KEPT, 3 * RUNS_KEPT] {
            assert!(after(seen.clone(), starts, 0).includes(&seen), "{starts}");
        }
    }

    #[test]
    fn restarts_hide_no_fork() {
        let (copy, peer) = (after(Lineage::default(), 2, 5), NodeId::from(1));
        for starts in [2, RUNS_KEPT, 3 * RUNS_KEPT] {
            let peers = [(peer, after(copy.clone(), 0, 1))].into();
            let by_node = [(peer, after(copy.clone(), starts, 0))].into();
            let mut ledger = Ledger { peers, ..Ledger::default() };
            assert!(ledger.hear(2.into(), Lineages { from: peer, by_node }).may_have_forked);
        }
    }

    #[test]
    fn a_copy_never_overtakes_what_was_seen_and_its_recovery_shows() {
        let copy = after(Lineage::default(), 2, 5);
        for (starts, ticks) in [(0, 1), (1, 0), (3 * RUNS_KEPT, 0)] {
            let seen = after(copy.clone(), starts, ticks);
            for (restarts, is_harmful) in [(1, false), (9, starts < RUNS_KEPT)] {
                let mut restored = after(copy.clone(), restarts, 100);
                assert!(!restored.includes(&seen));
                assert_eq!(restored.fork_from(&seen), Fork { is_noticed: false, is_harmful });
                restored.begin_recovery(&seen);
                restored.note_activity();
                assert_eq!(restored.fork_from(&seen), Fork { is_noticed: true, is_harmful });
            }
        }
    }
}
