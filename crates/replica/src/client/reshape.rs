//! Changes the members of groups, many groups at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::admin::{Admin, joined};
use super::plan::{Change, Plan};
use super::status::ReplicaStatus;
use super::survey::Survey;
use crate::error::{Error, ErrorKind, Result};
use crate::model::raft::Members;
use crate::model::{Address, GroupId, NodeId, ReplicaId};
use crate::wire::calls::{
    HandOver, Host, Locate, NodeReport, Progress, Release, Report, Reshape, Target,
};

/// So many groups are changed at once, for each node.
pub(super) const CHANGES_PER_NODE: usize = 2;

/// How often a plan is made anew, when others get in between or nodes turn out to lack room.
const MAX_PLANS: usize = 16;

const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A new leader has not heard from everyone yet.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(3);

/// Why a [`Change`] was not made.
pub(super) enum Failure {
    /// Somebody else has changed the group since the plan was made.
    Superseded,
    /// This node cannot take the group, and another may.
    Node(NodeId, Error),
    Group(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Group(error)
    }
}

impl Failure {
    pub(super) fn into_error(self, group: GroupId) -> Error {
        match self {
            Self::Superseded => ErrorKind::Unavailable
                .because(format_args!("somebody else is changing group {group}; try again")),
            Self::Node(_, error) | Self::Group(error) => error,
        }
    }
}

impl Admin<'_> {
    pub(crate) async fn add_node(self, address: &Address) -> Result<()> {
        let id = self.enrol(address).await?;
        let roster = self.roll(GroupId::ROSTER).await?.members;
        let survey = self.survey().await;
        let is_replaced = |(old, at): &(_, _)| *old != id && at == address && !survey.answers(*old);
        self.spread(roster.into_iter().find(is_replaced).map(|(old, _)| old)).await
    }

    /// Gives each group all its replicas, and each node its share. `replaced` leaves, if it can.
    pub(super) async fn spread(self, replaced: Option<NodeId>) -> Result<()> {
        let is_replaced = |node: Option<NodeId>| node.is_some() && node == replaced;
        self.converge(|plan| plan.replace(|seat| is_replaced(seat.node)).fill_up().level(0.0))
            .await?;
        if let Some(old) = replaced
            && self.confirmed_survey().await?.holds_nothing(self.charter.shape, old)
        {
            self.change_roster(old, None).await?;
        }
        self.spread_leaders().await
    }

    pub(super) async fn remove_node(self, address: &Address) -> Result<()> {
        self.router.learn([address.clone()]);
        let survey = self.confirmed_survey().await?;
        check_not_diverged(address, survey.report_at(address))?;
        // The cluster may know it by another name.
        let there = survey.report_at(address).and_then(NodeReport::id);
        let there = there.filter(|&id| survey.members().any(|(member, _)| member == id));
        match survey.members_at(address).min_by_key(|&id| survey.answers(id)).or(there) {
            Some(id) => {
                self.converge(|plan| plan.empty(id)).await?;
                self.change_roster(id, None).await?;
            }
            // An earlier call may have broken off before it emptied the store.
            None if survey.report_at(address).is_some_and(|it| it.id().is_some()) => {}
            None => return Err(not_in_cluster(address)),
        }
        if survey.report_at(address).is_some() {
            // The roster is the last.
            for replica in self.ask_node(address, &Report {}).await?.replicas.iter().rev() {
                self.ask_node(address, &Release { group: replica.target.group }).await?;
            }
        }
        self.spread_leaders().await
    }

    pub(super) async fn move_group(
        self,
        group: GroupId,
        from: &Address,
        to: &Address,
    ) -> Result<()> {
        let shape = self.charter.shape;
        if !shape.data_groups().any(|known| known == group) {
            return Err(invalid(format!("the groups are 1 to {}, not {group}", shape.groups)));
        }
        let mut survey = self.confirmed_survey().await?;
        check_not_diverged(to, survey.report_at(to))?;
        let node = survey.members_at(to).max_by_key(|&id| survey.answers(id));
        let node = node.ok_or_else(|| not_in_cluster(to))?;
        self.ask_node(to, &Release { group }).await?;
        survey.confirm(group, self.roll(group).await?);
        let plan = survey.plan(self.charter.shape);
        let change = plan.with_move(group, from, node).map_err(invalid)?;
        self.change(&change).await.map_err(|failure| failure.into_error(group))
    }

    pub(super) async fn move_leader(self, group: GroupId, to: &Address) -> Result<()> {
        let lacking = || invalid(format!("node {to} has no replica of group {group}"));
        let mut members = self.roll(group).await?.members.into_iter();
        let (to, _) = members.find(|(_, at)| at == to).ok_or_else(lacking)?;
        self.ask_leader(group, &HandOver { group, to }).await
    }

    /// Makes the node at this address one of the roster, unless it is.
    pub(crate) async fn enrol(self, address: &Address) -> Result<NodeId> {
        self.router.learn([address.clone()]);
        check_not_diverged(address, Some(&self.ask_node(address, &Report {}).await?))?;
        let id = self.ask_node(address, &self.host(GroupId::ROSTER)).await?;
        // If it has moved together with all that it knows, this is how it finds the others.
        self.ask_node(address, &Locate { nodes: Vec::from_iter(self.router.nodes()) }).await?;
        self.change_roster(id, Some(address)).await.map(|()| id)
    }

    /// Adds a node at this address, or without one takes it out.
    pub(super) async fn change_roster(self, node: NodeId, address: Option<&Address>) -> Result<()> {
        let group = GroupId::ROSTER;
        for _ in 0..MAX_PLANS {
            let roll = self.roll(group).await?;
            let mut keep = roll.voting_members();
            if address.is_some() && keep.contains_key(&node) {
                return Ok(());
            }
            keep.remove(&node);
            let add = address.map(|at| (node, at.clone())).into_iter().collect();
            let change = Change { group, from: roll.voters, keep, add, release: Vec::new() };
            match self.change(&change).await {
                Err(Failure::Superseded) => {}
                outcome => return outcome.map_err(|failure| failure.into_error(group)),
            }
        }
        Err(Failure::Superseded.into_error(group))
    }

    /// Carries out what `decide` makes of the cluster. A group that fails holds up no other.
    async fn converge(self, decide: impl Fn(Plan) -> Plan) -> Result<()> {
        let (mut given_up, mut unfit) = (BTreeMap::new(), BTreeMap::new());
        for plans_left in (0..MAX_PLANS).rev() {
            let mut survey = self.confirmed_survey().await?;
            self.confirm_groups(&mut survey, &mut given_up).await;
            let mut plan = survey.plan(self.charter.shape);
            given_up.keys().for_each(|&group| plan.leave_alone(group));
            unfit.keys().for_each(|&(group, node)| plan.avoid(group, node));
            let plan = decide(plan);

            let changes: Vec<_> = plan.changes().into_iter().map(|it| self.attempt(it)).collect();
            let at_once = CHANGES_PER_NODE * survey.members().count().max(1);
            let outcomes = stream::iter(changes).buffer_unordered(at_once);
            let mut is_settled = true;
            for (group, outcome) in outcomes.collect::<Vec<_>>().await {
                match outcome {
                    Ok(()) => {}
                    Err(Failure::Superseded) if plans_left > 0 => is_settled = false,
                    Err(Failure::Node(node, error)) if plans_left > 0 => {
                        unfit.insert((group, node), error);
                        is_settled = false;
                    }
                    Err(failure) => _ = given_up.insert(group, failure.into_error(group)),
                }
            }
            if is_settled {
                for (group, node, address) in plan.turned_down() {
                    let error = unfit.remove(&(group, node));
                    given_up.entry(group).or_insert(error.unwrap_or(no_room(address, group)));
                }
                break;
            }
        }
        joined(given_up.into_values().collect()).map_or(Ok(()), Err)
    }

    /// One whose roster is the committed one.
    async fn confirmed_survey(self) -> Result<Survey> {
        let roster = self.roll(GroupId::ROSTER).await?;
        self.router.learn(roster.members.values().cloned());
        let mut survey = self.survey().await;
        survey.confirm(GroupId::ROSTER, roster);
        Ok(survey)
    }

    /// Asks each leader for its group's members, and frees the replicas that are none.
    async fn confirm_groups(self, survey: &mut Survey, given_up: &mut BTreeMap<GroupId, Error>) {
        let groups = self.charter.shape.data_groups().filter(|it| !given_up.contains_key(it));
        let groups: Vec<_> = groups.collect();
        let rolls = join_all(groups.iter().map(|&group| self.roll(group))).await;
        for (group, roll) in groups.into_iter().zip(rolls) {
            match roll {
                Ok(roll) => survey.confirm(group, roll),
                Err(error) => _ = given_up.insert(group, error),
            }
        }
        for (group, node) in survey.strays() {
            if !given_up.contains_key(&group)
                && self.ask_node(&node, &Release { group }).await.is_ok()
            {
                survey.note_released(group, &node);
            }
        }
    }

    pub(super) async fn attempt(self, change: Change) -> (GroupId, Result<(), Failure>) {
        (change.group, self.change(&change).await)
    }

    fn host(self, group: GroupId) -> Host {
        Host { charter: self.charter.clone(), group }
    }

    async fn change(self, change: &Change) -> Result<(), Failure> {
        let Change { group, from, keep, add, release } = change;
        let (group, mut to, mut learners) = (*group, keep.clone(), Vec::new());
        for (&node, address) in add {
            let replica = self.ask_node(address, &self.host(group)).await;
            let replica = replica.map_err(|error| Failure::Node(node, error))?;
            to.insert(replica, address.clone());
            learners.push(Learner { node, address, target: Target { group, replica } });
        }
        let outcome = self.reshape(group, from, to, &learners).await;
        let unneeded = match &outcome {
            Ok(()) => release.iter().collect(),
            Err(Failure::Node(..)) => {
                let mut voters = self.roll(group).await?.members;
                voters.retain(|id, _| from.contains(id));
                self.reshape(group, from, voters, &[]).await?;
                add.values().collect()
            }
            Err(_) => Vec::new(),
        };
        // A node that misses this finds out by itself.
        let call = Release { group };
        join_all(unneeded.into_iter().map(|node| self.ask_node(node, &call))).await;
        outcome
    }

    async fn reshape(
        self,
        group: GroupId,
        from: &BTreeSet<ReplicaId>,
        to: Members,
        learners: &[Learner<'_>],
    ) -> Result<(), Failure> {
        let call = Reshape { group, from: from.clone(), to };
        let (mut pause, mut blocked) = (Duration::from_millis(1), Duration::ZERO);
        let mut heard = vec![Instant::now(); learners.len()];
        loop {
            let progress = self.ask_leader(group, &call).await?;
            match progress {
                Progress::Done => return Ok(()),
                Progress::Superseded => return Err(Failure::Superseded),
                Progress::UnderWay | Progress::Unreached(_) => blocked = Duration::ZERO,
                Progress::Blocked if blocked < BLOCKED_TIMEOUT => blocked += pause,
                Progress::Blocked => {
                    let why = "most of the replicas that would be left do not answer, or are being refilled";
                    let why = format!("group {group} is not changed: {why}");
                    return Err(ErrorKind::Unavailable.because(why).into());
                }
            }
            // Filling takes as long as it takes, unless it cannot end.
            for (&Learner { node, address, target }, heard) in learners.iter().zip(&mut heard) {
                let error = match self.ask_node(address, &Report {}).await {
                    Ok(report) => match report.replica(target) {
                        Some(learner) if learner.lacks_room => no_room(address, group),
                        Some(it) if it.is_rolled_back || it.has_diverged || report.is_hung => {
                            let why =
                                format!("node {address}: it cannot be filled with group {group}");
                            ErrorKind::Unavailable.because(why)
                        }
                        Some(_) if progress == Progress::Unreached(target.replica) => {
                            if heard.elapsed() < self.timeout {
                                continue;
                            }
                            let why = format_args!(
                                "node {address}: the leader of group {group} cannot reach it"
                            );
                            ErrorKind::Unavailable.because(why)
                        }
                        Some(_) => {
                            *heard = Instant::now();
                            continue;
                        }
                        // Whoever has released it has other plans.
                        None => return Err(Failure::Superseded),
                    },
                    Err(_) if heard.elapsed() < self.timeout => continue,
                    Err(error) => error,
                };
                return Err(Failure::Node(node, error));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Leaders do most of the work, so each node should have its share of them.
    async fn spread_leaders(self) -> Result<()> {
        let mut leads = BTreeMap::<Address, usize>::new();
        for status in self.status().await.groups {
            let able = status.replicas.into_iter().filter(ReplicaStatus::works);
            let load =
                |node: &Address| (leads.get(node).copied(), Some(node) != status.leader.as_ref());
            let idlest = able.map(|replica| replica.node).min_by_key(load);
            if let Some(node) = idlest.filter(|_| status.group != GroupId::ROSTER) {
                self.move_leader(status.group, &node).await?;
                *leads.entry(node).or_default() += 1;
            }
        }
        Ok(())
    }
}

struct Learner<'a> {
    node: NodeId,
    address: &'a Address,
    target: Target,
}

fn invalid(why: String) -> Error {
    ErrorKind::Invalid.because(why)
}

fn check_not_diverged(node: &Address, report: Option<&NodeReport>) -> Result<()> {
    if !report.is_some_and(NodeReport::has_diverged) {
        return Ok(());
    }
    Err(invalid(format!(
        "node {node} has diverged, and may have the only copy of some commits; stop it and keep \
         its store, then remove it, and add it with an empty store"
    )))
}

fn not_in_cluster(node: &Address) -> Error {
    invalid(format!("node {node} is not in the cluster"))
}

fn no_room(node: &Address, group: GroupId) -> Error {
    ErrorKind::NoSpace.because(format_args!("node {node}: it has no room for group {group}"))
}
