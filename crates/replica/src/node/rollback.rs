//! Keeps the node's [`Ledger`]. Nodes tell each other their lineages, so that one whose store has
//! been rolled back learns of it from any peer that has seen it later.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::blocking::blocking;
use crate::model::raft::Members;
use crate::model::{Flag, GroupId, Ledger, Lineages, NodeId, ReplicaId, RunId};
use crate::storage::Directory;
use crate::wire::calls::{Gossip, Target};
use crate::wire::{CallError, Peers};

/// How many lineages of nodes that have left are kept, once all others have heard them.
const DEPARTED_KEPT: usize = 64;

pub(super) struct RollbackDetector {
    directory: Directory,
    /// Locked before `replicas`.
    ledger: Mutex<Ledger>,
    replicas: Mutex<BTreeMap<GroupId, ReplicaId>>,
    /// Held throughout a save, so that no older ledger replaces a newer one.
    saving: Mutex<()>,
    /// The nodes that answered in the last round, once there has been one.
    heard: watch::Sender<Option<BTreeSet<NodeId>>>,
    /// The nodes that have left, and whose lineages all others have heard.
    told: Mutex<BTreeSet<NodeId>>,
}

impl RollbackDetector {
    /// Begins a run, durably.
    pub(super) fn open(directory: Directory) -> io::Result<Self> {
        let mut ledger = directory.ledger()?;
        ledger.own.begin_run();
        directory.set_ledger(&ledger)?;
        let (replicas, saving, heard, told) = Default::default();
        Ok(Self { directory, ledger: ledger.into(), replicas, saving, heard, told })
    }

    pub(super) fn add_replica(&self, Target { group, replica }: Target) {
        self.replicas.lock().insert(group, replica);
    }

    pub(super) fn remove_replica(&self, Target { group, replica }: Target) {
        self.ledger.lock().flags.retain(|&(flagged, _)| flagged != replica);
        self.replicas.lock().remove(&group);
    }

    fn id(&self) -> NodeId {
        self.replicas.lock().get(&GroupId::ROSTER).copied().unwrap_or_default()
    }

    /// It changes when the node learns of a rollback.
    pub(super) fn current_run(&self) -> RunId {
        self.ledger.lock().own.current_run()
    }

    pub(super) fn note_activity(&self) {
        self.ledger.lock().own.note_activity();
    }

    pub(super) fn has(&self, replica: ReplicaId, flag: Flag) -> bool {
        self.ledger.lock().flags.contains(&(replica, flag))
    }

    /// Returns whether that is a change.
    pub(super) fn set(&self, replica: ReplicaId, flag: Flag, is_set: bool) -> bool {
        let flags = &mut self.ledger.lock().flags;
        if is_set { flags.insert((replica, flag)) } else { flags.remove(&(replica, flag)) }
    }

    /// Does nothing if another rollback has shown since `run` began.
    pub(super) fn note_refilled(&self, replica: ReplicaId, run: RunId) {
        let mut ledger = self.ledger.lock();
        if ledger.own.current_run() == run {
            ledger.flags.remove(&(replica, Flag::RolledBack));
        }
    }

    /// This node's lineage, and those of the chosen peers.
    pub(super) fn lineages(&self, is_chosen: impl Fn(NodeId) -> bool) -> Lineages {
        let (from, ledger) = (self.id(), self.ledger.lock());
        let all = ledger.peers.iter().filter(|(node, _)| is_chosen(**node));
        let all = all.chain([(&from, &ledger.own)]);
        Lineages { from, by_node: all.map(|(&node, lineage)| (node, lineage.clone())).collect() }
    }

    /// Fails if the sender has been rolled back, and does not know.
    pub(super) fn hear(&self, lineages: Lineages) -> Result<(), CallError> {
        let (own, mut ledger) = (self.id(), self.ledger.lock());
        let findings = ledger.hear(own, lineages);
        let mut flag_all = |flag| {
            ledger.flags.extend(self.replicas.lock().values().map(|&replica| (replica, flag)));
        };
        if findings.may_have_forked {
            flag_all(Flag::KeepsLog);
        }
        if findings.is_rolled_back {
            flag_all(Flag::RolledBack);
            tracing::warn!(
                "this store has been rolled back: another node has seen it at a later point; its \
                 replicas are refilled once all others answer"
            );
        }
        match findings.is_sender_unaware {
            true => Err(CallError::lost("the caller's store has been rolled back")),
            false => Ok(()),
        }
    }

    /// Takes all that the leader knows, for a replica that has been replaced. A node that has gone on
    /// after a rollback may be down, or gone. So the replica keeps its whole log if any is left out.
    pub(super) fn hear_before_dropping(
        &self,
        replica: ReplicaId,
        lineages: Lineages,
    ) -> Result<(), CallError> {
        if self.ledger.lock().peers.keys().any(|node| !lineages.by_node.contains_key(node)) {
            self.set(replica, Flag::KeepsLog, true);
        }
        self.hear(lineages)
    }

    pub(super) async fn answer(self: &Arc<Self>, mut lineages: Lineages) -> Lineages {
        let (caller, own) = (lineages.from, self.id());
        let has_left = |node: &NodeId| ![caller, own].contains(node);
        // Or two nodes would remind each other of it for ever.
        let is_forgotten =
            |node: &_| has_left(node) && !self.ledger.lock().peers.contains_key(node);
        lineages.by_node.retain(|node, _| !is_forgotten(node));
        let is_last_word = lineages.by_node.keys().any(has_left);
        // The answer tells a caller that is unaware.
        drop(self.hear(lineages));
        if is_last_word {
            self.clone().save().await;
        }
        self.lineages(|node| node == caller)
    }

    /// Exchanges lineages with each node of the roster that answers in time.
    ///
    /// The lineage of a node that has left may be all that shows a fork to one that was away. So it
    /// is passed on until all have answered. After that it is kept for nodes that have left too.
    pub(super) async fn gossip(&self, peers: &Peers, mut roster: Members, patience: Duration) {
        let mut departed: BTreeSet<_> = self.ledger.lock().peers.keys().copied().collect();
        departed.retain(|node| !roster.contains_key(node));
        let untold = &departed - &*self.told.lock();
        let is_member = roster.remove(&self.id()).is_some();
        let swap = async |(node, address)| {
            let call = Gossip { lineages: self.lineages(|it| it == node || untold.contains(&it)) };
            let answer = timeout(patience, peers.call(&address, &call)).await.ok()?.ok()?;
            let from = answer.from;
            drop(self.hear(answer));
            (from == node).then_some(node)
        };
        let answers = join_all(roster.into_iter().map(swap)).await;
        if is_member && answers.iter().all(Option::is_some) {
            let surplus = BTreeSet::from_iter(departed.iter().skip(DEPARTED_KEPT).copied());
            self.ledger.lock().peers.retain(|node, _| !surplus.contains(node));
            *self.told.lock() = &departed - &surplus;
        }
        self.heard.send_replace(Some(answers.into_iter().flatten().collect()));
    }

    pub(super) fn heard(&self) -> BTreeSet<NodeId> {
        self.heard.borrow().clone().unwrap_or_default()
    }

    pub(super) async fn wait_for_first_gossip(&self) {
        drop(self.heard.subscribe().wait_for(Option::is_some).await);
    }

    /// Stores the ledger with one more tick. A failure of the store shows elsewhere.
    pub(super) async fn save(self: Arc<Self>) {
        blocking(move || {
            let _saving = self.saving.lock();
            let mut next = self.ledger.lock().clone();
            let run = next.own.current_run();
            next.own.tick(run);
            // Only now may peers hear of the tick.
            if self.directory.set_ledger(&next).is_ok() {
                self.ledger.lock().own.tick(run);
            }
        })
        .await
    }
}
