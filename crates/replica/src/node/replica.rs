//! One running replica: a Raft instance over its log and its state.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::raft::AppendEntriesRequest;
use openraft::{Instant, Raft, RaftMetrics, ServerState};
use parking_lot::Mutex;

use super::contact::Contacts;
use super::context::Context;
use super::eligibility::{Eligibility, Phase};
use super::held::Snapshots;
use super::meter::Meters;
use super::network::{Followers, Network};
use crate::blocking::blocking;
use crate::group_peers::GroupPeers;
use crate::model::raft::{Members, Types};
use crate::model::{Digest, Flag, LogIndex, ReplicaId, Room, Window};
use crate::state::{Machine, State};
use crate::storage::{Log, Record};
use crate::wire::CallError;
use crate::wire::calls::{Appended, Credentials, ReplicaReport, Roll, Target};

const POLL: Duration = Duration::from_millis(2);

pub(super) struct Replica {
    pub(super) node: Arc<Context>,
    pub(super) target: Target,
    pub(super) raft: Raft<Types, Machine>,
    pub(super) log: Log,
    pub(super) state: Arc<State>,
    pub(super) peers: Arc<GroupPeers>,
    pub(super) followers: Arc<Followers>,
    pub(super) eligibility: Arc<Eligibility>,
    pub(super) lacked_room: Mutex<Option<Lack>>,
    /// Held from the start of a refill until Raft has heard of it.
    pub(super) refilling: tokio::sync::Mutex<()>,
    pub(super) snapshots: Snapshots,
    pub(super) meters: Meters,
    pub(super) contacts: Arc<Contacts>,
}

/// When a replica last had no room for what its leader sent.
#[derive(Clone, Copy)]
pub(super) struct Lack {
    pub(super) when: std::time::Instant,
    /// `None` if that was entries, and not a state.
    pub(super) next_refill: Option<std::time::Instant>,
}

impl Replica {
    /// Makes its collections, which are scratch until the directory has the record.
    pub(super) async fn create(node: &Arc<Context>, record: Record) -> io::Result<Self> {
        let (store, same) = (node.directory.store().clone(), record.clone());
        blocking(move || {
            Log::create(&store, &same.log()).and_then(|()| State::create(&store, &same))
        })
        .await?;
        let replica = Self::open(node, record).await?;
        // It has nothing that it could have forgotten.
        replica.eligibility.set_phase(node.rollbacks.current_run(), Phase::Current);
        Ok(replica)
    }

    pub(super) async fn open(node: &Arc<Context>, record: Record) -> io::Result<Self> {
        let target = Target { group: record.group, replica: record.replica };
        let peers = GroupPeers::new(node.peers.clone(), target);
        let (directory, writer, same) =
            (node.directory.clone(), node.writer.clone(), peers.clone());
        let load = move || {
            let state = State::open(directory.clone(), record.clone())?;
            let log = Log::open(directory.store().clone(), writer, &record, same)?;
            io::Result::Ok((log, Arc::new(state)))
        };
        let ((mut log, state), followers) = (blocking(load).await?, Arc::<Followers>::default());
        log.catch_up_with(state.meta().last_log_id).await?;

        let (rollbacks, heartbeat) = (node.rollbacks.clone(), node.config.heartbeat);
        let eligibility =
            Eligibility::new(target, rollbacks, log.clone(), state.clone(), heartbeat);
        let eligibility = Arc::new(eligibility);
        let contacts = Arc::new(Contacts::new(node.config.patience()));
        let network = Network {
            peers: node.peers.clone(),
            group: target.group,
            followers: followers.clone(),
            eligibility: eligibility.clone(),
            contacts: contacts.clone(),
            rest: Default::default(),
        };
        let (config, machine) =
            (node.raft_config.clone(), Machine::new(state.clone(), log.clone(), peers.clone()));
        let raft = Raft::new(target.replica, config, network, log.clone(), machine).await;
        let raft = raft.map_err(io::Error::other)?;
        // Until Raft has answered once, its metrics have no members, so nobody would be asked about a
        // rollback.
        raft.with_raft_state(|_| ()).await.map_err(io::Error::other)?;
        Ok(Self {
            node: node.clone(),
            target,
            raft,
            log,
            state,
            peers,
            followers,
            eligibility,
            lacked_room: None.into(),
            refilling: ().into(),
            snapshots: Snapshots::default(),
            meters: Meters::default(),
            contacts,
        })
    }

    pub(super) fn metrics<T>(&self, look: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        look(&self.raft.metrics().borrow_watched())
    }

    /// Whether it leads, and has lately heard from a majority.
    pub(super) fn leads(&self) -> bool {
        self.has_led_within(self.node.config.lease())
    }

    pub(super) fn has_led_within(&self, time: Duration) -> bool {
        self.metrics(|metrics| {
            let heard = metrics.last_quorum_acked.as_ref();
            // A lone voter asks nobody.
            let is_alone = metrics.membership_config.voter_ids().eq([self.target.replica]);
            metrics.state == ServerState::Leader
                && (is_alone || heard.is_some_and(|then| then.elapsed() < time))
        })
    }

    /// Whether, as the leader, it has lately had an answer from this replica.
    pub(super) fn has_heard_from(&self, replica: ReplicaId) -> bool {
        let last = self.metrics(|metrics| *metrics.heartbeat.as_ref()?.get(&replica)?);
        replica == self.target.replica
            || last.is_some_and(|then| then.elapsed() < self.node.config.lease())
    }

    /// The newest membership in its log, committed or not.
    pub(super) fn roll(&self) -> Roll {
        self.located(self.metrics(|metrics| Roll::of(&metrics.membership_config)))
    }

    /// With the addresses that the members have now.
    pub(super) fn located(&self, roll: Roll) -> Roll {
        Roll { members: self.node.peers.locations.of_all(&roll.members), ..roll }
    }

    /// While the membership changes, both the old and the new.
    pub(super) fn voters(&self) -> Members {
        let membership = self.metrics(|metrics| metrics.membership_config.clone());
        let node = |id| Some((id, membership.get_node(&id)?.clone()));
        self.node.peers.locations.of_all(&membership.voter_ids().filter_map(node).collect())
    }

    /// Waits a while until this entry is applied, or `is_enough`.
    pub(super) async fn wait_for_entry(&self, index: LogIndex, is_enough: impl Fn() -> bool) {
        let deadline = std::time::Instant::now() + 2 * self.node.config.lease();
        let is_applied = || self.state.summary().applied().is_some_and(|id| id.index >= index);
        while !is_applied()
            && !is_enough()
            && !self.state.is_torn()
            && std::time::Instant::now() < deadline
        {
            tokio::time::sleep(POLL).await;
        }
    }

    /// What it has read at the `Repair` with this index.
    pub(super) async fn window_of(&self, index: LogIndex) -> Option<Window> {
        let window = || self.state.damage().window_of(index);
        self.wait_for_entry(index, || window().is_some()).await;
        window()
    }

    pub(super) async fn append(
        &self,
        request: AppendEntriesRequest<Types>,
        credentials: Option<Credentials>,
        digest: Option<Digest>,
    ) -> Result<(Appended, Room), CallError> {
        self.eligibility.admit_leader(request.vote.leader_id, credentials, digest)?;
        let room = self.admit_entries(&request)?;
        let response = self.node.watchdog.unless_stuck(self.raft.append_entries(request)).await?;
        let response = response.map_err(CallError::lost)?;
        self.require_may_acknowledge().await?;
        Ok((response.into(), room))
    }

    pub(super) fn report(&self) -> ReplicaReport {
        let (roll, digest) = (self.roll(), self.eligibility.digest());
        let applied = self.metrics(|metrics| metrics.last_applied.map(|id| id.index));
        ReplicaReport {
            target: self.target,
            leads: self.leads(),
            lacks_room: self.lacks_room(),
            is_refilling: self.state.is_withheld(),
            lost_blocks: self.state.damage().lost_blocks(),
            last_scrub: self.state.scrub_progress().last,
            is_rolled_back: self.eligibility.has(Flag::RolledBack),
            has_diverged: self.eligibility.has_diverged(),
            size: self.size(),
            applied: digest.map(|digest| digest.index).or(applied),
            hash: digest.map(|digest| digest.hash),
            in_touch: roll.members.keys().copied().filter(|&id| self.has_heard_from(id)).collect(),
            roll,
        }
    }
}
