//! Which of Raft's messages a replica may send and take.
//!
//! Raft assumes that no replica forgets. These checks come before it, since a store can be rolled
//! back: a replica has no say until it has what it may have forgotten, and it neither elects nor
//! follows one whose history would replace its own.

use std::sync::Arc;
use std::time::Duration;

use openraft::LogIdOptionExt;
use openraft::raft::VoteRequest;
use parking_lot::Mutex;

use super::elections::Elections;
use super::rollback::RollbackDetector;
use crate::model::raft::{LeaderId, LogId, Types};
use crate::model::{Digest, Flag, History, LogIndex, RunId};
use crate::state::State;
use crate::storage::Log;
use crate::wire::CallError;
use crate::wire::calls::{Credentials, Target};

/// A replica goes through these after a start, and again when its node learns of a rollback.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// It is asking the others how far they are, and takes no part.
    Asking,
    /// It is empty, and knows nobody to ask. It takes entries until they make it a voter.
    Learning,
    /// It takes entries, and votes only for a candidate whose log reaches this far.
    Behind(Option<LogId>),
    Current,
}

pub(super) struct Eligibility {
    target: Target,
    pub(super) rollbacks: Arc<RollbackDetector>,
    log: Log,
    state: Arc<State>,
    elections: Elections,
    /// It holds only during that run.
    phase: Mutex<Option<(RunId, Phase)>>,
    following: Mutex<Option<Following>>,
}

/// The leader that has last shown its credentials.
struct Following {
    leader: LeaderId,
    /// Each later entry in its log is its own.
    history: History,
    /// A digest of its, until this replica has applied as much.
    awaited: Option<Digest>,
    /// This outlasts the flag, which ends if the leader proves to be the odd one out.
    has_other_hash: bool,
}

impl Eligibility {
    pub(super) fn new(
        target: Target,
        rollbacks: Arc<RollbackDetector>,
        log: Log,
        state: Arc<State>,
        heartbeat: Duration,
    ) -> Self {
        let elections = Elections::new(heartbeat);
        Self {
            target,
            rollbacks,
            log,
            state,
            elections,
            phase: None.into(),
            following: None.into(),
        }
    }

    pub(super) fn phase(&self) -> Phase {
        let run = self.rollbacks.current_run();
        self.phase.lock().filter(|(of, _)| *of == run).map_or(Phase::Asking, |(_, phase)| phase)
    }

    pub(super) fn set_phase(&self, run: RunId, phase: Phase) {
        *self.phase.lock() = Some((run, phase));
    }

    pub(super) fn has(&self, flag: Flag) -> bool {
        self.rollbacks.has(self.target.replica, flag)
    }

    pub(super) fn set(&self, flag: Flag, is_set: bool) {
        if self.rollbacks.set(self.target.replica, flag, is_set) && is_set {
            let group = self.target.group;
            tracing::warn!("group {group} has diverged: this replica is kept, but out of service");
        }
    }

    pub(super) fn has_diverged(&self) -> bool {
        self.has(Flag::LogDiffers) || self.has(Flag::HashDiffers)
    }

    /// The last entry that no leader may lack.
    pub(super) fn kept(&self) -> Option<LogId> {
        let applied = self.state.summary().applied();
        applied.max(self.log.last().filter(|_| self.has(Flag::KeepsLog)))
    }

    pub(super) fn history(&self) -> History {
        // The log is read first, since what is purged from it meanwhile is in the state by then.
        let applied = self.state.summary().applied();
        let unapplied = self.log.last_of_each_leader(applied.next_index()..);
        let mut history = self.state.summary().history();
        unapplied.into_iter().for_each(|id| history.add(id));
        history
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        self.state.summary().digest()
    }

    /// Its hash at `index`. One that has stopped short of that over a leader's hash gives its last.
    pub(super) fn digest_for(&self, index: LogIndex) -> Option<Digest> {
        let disputes = self.following.lock().as_ref().is_some_and(|it| it.has_other_hash);
        let has_stopped = disputes || self.has(Flag::HashDiffers);
        let summary = self.state.summary();
        summary.digest_at(index).or(summary.digest().filter(|it| has_stopped && it.index < index))
    }

    pub(super) fn credentials(&self) -> Credentials {
        Credentials { history: self.history(), lineages: self.rollbacks.lineages(|_| true) }
    }

    /// An entry that it can neither read nor do without.
    pub(super) fn unreadable_ahead(&self) -> Option<LogId> {
        self.log.last_unreadable().filter(|&id| Some(id) > self.state.summary().applied())
    }

    /// For campaigning and for leading.
    pub(super) fn require_current(&self) -> Result<(), CallError> {
        if self.has(Flag::HashDiffers) {
            return Err(diverged());
        }
        // Nobody could follow it past that entry.
        if self.unreadable_ahead().is_some() {
            return Err(CallError::lost("it cannot read its log"));
        }
        (self.phase() == Phase::Current).then_some(()).ok_or_else(catching_up)
    }

    /// For confirming a read, which says that it has helped to elect no later leader.
    pub(super) fn require_vote(&self, leader: LeaderId) -> Result<(), CallError> {
        self.require_current()?;
        let is_latest = self.log.vote().is_some_and(|own| own.leader_id == leader);
        is_latest.then_some(()).ok_or_else(|| CallError::lost("it has voted for another leader"))
    }

    /// The same for a follower, which must also share the leader's history.
    pub(super) fn require_follows(&self, leader: LeaderId) -> Result<(), CallError> {
        self.require_vote(leader).and_then(|()| self.admit_leader(leader, None, None))
    }

    pub(super) fn require_may_campaign(&self) -> Result<(), CallError> {
        let last_leader = self.state.summary().applied().map(|id| id.leader_id);
        self.elections.require_may_campaign(self.log.vote().map(|it| it.leader_id), last_leader)
    }

    pub(super) fn admit_candidate(
        &self,
        request: &VoteRequest<Types>,
        Credentials { history, lineages }: Credentials,
    ) -> Result<(), CallError> {
        self.rollbacks.hear(lineages)?;
        match self.phase() {
            Phase::Current => {}
            Phase::Behind(floor) if request.last_log_id >= floor => {}
            _ => return Err(catching_up()),
        }
        // Raft turns down a shorter log, and its answer tells the candidate to wait.
        if request.last_log_id >= self.log.last()
            && self.kept().is_some_and(|kept| !history.contains(kept))
        {
            return Err(diverged());
        }
        self.rollbacks.note_activity();
        Ok(())
    }

    /// A leader's first message needs its credentials.
    pub(super) fn admit_leader(
        &self,
        leader: LeaderId,
        credentials: Option<Credentials>,
        digest: Option<Digest>,
    ) -> Result<(), CallError> {
        let hear = |it: Credentials| self.rollbacks.hear(it.lineages).map(|()| it.history);
        let history = credentials.map(hear).transpose()?;
        if self.phase() == Phase::Asking {
            return Err(catching_up());
        }
        // Raft tells a deposed leader so, and takes nothing from it.
        if self.log.vote().is_some_and(|own| own.leader_id > leader) {
            return Ok(());
        }
        let mut following = self.following.lock();
        let following = match &mut *following {
            Some(same) if same.leader == leader => same,
            other => {
                let history = history.ok_or(CallError::lost("it needs credentials"))?;
                other.insert(Following { leader, history, awaited: None, has_other_hash: false })
            }
        };
        self.check_history(following)?;
        self.check_hash(following, digest)?;
        self.rollbacks.note_activity();
        Ok(())
    }

    /// Raft would skip a leader's entries where others are applied, and drop those that are not.
    /// Each message is checked, since the replica can learn at any time that it must keep more.
    fn check_history(&self, following: &Following) -> Result<(), CallError> {
        let Following { leader, history, .. } = following;
        let differs =
            self.kept().is_some_and(|it| it.leader_id != *leader && !history.contains(it));
        self.set(Flag::LogDiffers, differs);
        if differs { Err(diverged()) } else { Ok(()) }
    }

    fn check_hash(
        &self,
        following: &mut Following,
        digest: Option<Digest>,
    ) -> Result<(), CallError> {
        if following.has_other_hash || self.has(Flag::HashDiffers) {
            return Err(diverged());
        }
        following.awaited = following.awaited.or(digest);
        let applied = self.state.summary().applied();
        if let Some(theirs) = following.awaited.take_if(|it| it.index < applied.next_index())
            && self.state.summary().digest_at(theirs.index).is_some_and(|own| own != theirs)
        {
            following.has_other_hash = true;
            self.set(Flag::HashDiffers, true);
            return Err(diverged());
        }
        Ok(())
    }
}

pub(super) fn catching_up() -> CallError {
    CallError::lost("it is catching up after a start or a rollback")
}

pub(super) fn diverged() -> CallError {
    CallError::lost("its history differs")
}
