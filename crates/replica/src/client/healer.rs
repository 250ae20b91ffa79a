//! Rebuilds what stays lost. The roster's leader runs this, so it needs a majority of all nodes.
//!
//! Its clocks are in memory, and run only while it watches. So a new leader starts them anew, and
//! nothing is ever moved early.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep};

use super::admin::{Admin, REPORT_TIMEOUT};
use super::plan::{Change, Plan};
use super::reshape::{CHANGES_PER_NODE, Failure};
use super::survey::Survey;
use crate::model::{GroupId, LogIndex, NodeId, ReplicaId};
use crate::wire::calls::{ReplicaReport, Roll};

/// Nodes whose loads differ by less are left as they are.
const TOLERANCE: f64 = 0.1;

pub(crate) struct Healer<'a> {
    admin: Admin<'a>,
    heal_after: Duration,
    interval: Duration,
    /// How long each replica has been of no use. That of the roster stands for its node.
    failed_for: BTreeMap<ReplicaId, Duration>,
    /// How long no group has changed or been filled, so that nobody else seems to be at work.
    quiet_for: Duration,
    rolls: Vec<Option<LogIndex>>,
    /// The nodes that could not take a group, and when that was.
    unfit: BTreeMap<(GroupId, NodeId), Instant>,
    busy: BTreeSet<GroupId>,
}

type Job<'a> = BoxFuture<'a, (GroupId, Result<(), Failure>)>;

impl<'a> Healer<'a> {
    pub(crate) fn new(admin: Admin<'a>, heal_after: Duration, interval: Duration) -> Self {
        let (failed_for, quiet_for, rolls, unfit, busy) = Default::default();
        Self { admin, heal_after, interval, failed_for, quiet_for, rolls, unfit, busy }
    }

    /// It never ends. `on_lost` hears of each node that it takes out of the cluster.
    pub(crate) async fn run(mut self, on_lost: impl Fn(NodeId) + Copy + Send + Sync + 'a) {
        let (admin, mut jobs, mut last) = (self.admin, FuturesUnordered::new(), Instant::now());
        let mut pause = self.interval;
        loop {
            let mut ended = Vec::new();
            let mut next = Box::pin(sleep(pause).then(|()| admin.survey()));
            let survey = loop {
                tokio::select! {
                    survey = &mut next => break survey,
                    Some(outcome) = jobs.next() => ended.push(outcome),
                }
            };
            // If this process was suspended, it knows nothing of that time.
            self.watch(&survey, last.elapsed().min(self.interval + 2 * REPORT_TIMEOUT));
            last = Instant::now();
            jobs.extend(self.decide(&survey, on_lost));
            // Only now, since the survey may be from before their end.
            ended.into_iter().for_each(|(group, outcome)| self.note_end(group, outcome));
            pause = if self.busy.is_empty() { self.interval } else { self.interval / 4 };
        }
    }

    fn watch(&mut self, survey: &Survey, elapsed: Duration) {
        let has_majority = survey.leader(GroupId::ROSTER).is_some();
        let is_sure = has_majority && !survey.looks_partitioned();
        let failed = survey.failed().into_iter().filter(|_| is_sure);
        let time = |id| self.failed_for.get(&id).map_or(Duration::ZERO, |&time| time + elapsed);
        self.failed_for = failed.map(|id| (id, time(id))).collect();

        let groups = || self.admin.charter.shape.all_groups();
        let rolls: Vec<_> = groups().map(|group| survey.roll(group).map(|it| it.index)).collect();
        let is_filling = |group| {
            let Some(roll) = survey.roll(group) else { return false };
            let mut learners =
                survey.of_group(group).filter(|it| !roll.voters.contains(&it.target.replica));
            learners.any(|it| !it.lacks_room && it.roll.index < roll.index)
        };
        let is_quiet = is_sure && rolls == self.rolls && !groups().any(is_filling);
        self.quiet_for = if is_quiet { self.quiet_for + elapsed } else { Duration::ZERO };
        self.rolls = rolls;
        self.unfit.retain(|_, since| since.elapsed() < self.heal_after);
    }

    fn is_overdue(&self, replica: ReplicaId) -> bool {
        self.failed_for.get(&replica).is_some_and(|&time| time >= self.heal_after)
    }

    fn decide(
        &mut self,
        survey: &Survey,
        on_lost: impl Fn(NodeId) + Send + Sync + 'a,
    ) -> Vec<Job<'a>> {
        let mut jobs = Vec::from_iter(self.roster_job(survey, on_lost));
        if !jobs.is_empty() {
            self.busy.insert(GroupId::ROSTER);
        }
        let at_once = CHANGES_PER_NODE * survey.members().count();
        for change in self.changes(survey).into_iter().take(at_once.saturating_sub(self.busy.len()))
        {
            let nodes: Vec<_> = change.add.values().map(ToString::to_string).collect();
            if !nodes.is_empty() {
                tracing::warn!("group {} gets a new replica on {}", change.group, nodes.join(", "));
            }
            self.busy.insert(change.group);
            jobs.push(self.admin.attempt(change).boxed());
        }
        jobs
    }

    /// Lost replicas come first. All else waits until the cluster has been quiet.
    fn changes(&self, survey: &Survey) -> Vec<Change> {
        let is_quiet = self.quiet_for >= self.heal_after;
        if !is_quiet && !self.failed_for.keys().any(|&id| self.is_overdue(id)) {
            return Vec::new();
        }
        let mut changes = self.replacements(survey).changes();
        let is_replacement = |it: &Change| it.from.iter().any(|id| !it.keep.contains_key(id));
        changes.retain(is_replacement);
        if changes.is_empty() && is_quiet {
            changes = self.replacements(survey).fill_up().level(TOLERANCE).changes();
        }
        changes
    }

    fn replacements(&self, survey: &Survey) -> Plan {
        let shape = self.admin.charter.shape;
        let mut plan = survey.plan(shape);
        let is_closed = |it: &GroupId| self.busy.contains(it) || survey.leader(*it).is_none();
        shape.data_groups().filter(is_closed).for_each(|group| plan.leave_alone(group));
        self.unfit.keys().for_each(|&(group, node)| plan.avoid(group, node));
        plan.replace(|seat| self.is_overdue(seat.replica))
    }

    /// Enrols an empty node that has a lost one's address, or takes out a lost one that has nothing.
    fn roster_job(
        &self,
        survey: &Survey,
        on_lost: impl Fn(NodeId) + Send + Sync + 'a,
    ) -> Option<Job<'a>> {
        let (admin, group) = (self.admin, GroupId::ROSTER);
        let lost: Vec<_> = survey.members().filter(|&(id, _)| self.is_overdue(id)).collect();
        // An enrolment that broke off has left it a replica of the roster.
        let is_new = |it: &ReplicaReport| {
            let is_voter = |roll: &Roll| roll.voters.contains(&it.target.replica);
            it.target.group == group && !survey.roll(group).is_some_and(is_voter)
        };
        let is_empty = |at| survey.report_at(at).is_some_and(|it| it.replicas.iter().all(is_new));
        let job = if self.busy.contains(&group) {
            return None;
        } else if let Some(at) = lost.iter().find(|(_, at)| is_empty(at)).map(|it| it.1.clone()) {
            async move { admin.enrol(&at).await.map(drop) }.boxed()
        } else if admin.charter.shape.data_groups().any(|it| survey.leader(it).is_none()) {
            // Only a leader knows its group's members for sure.
            return None;
        } else {
            let &(id, at) =
                lost.iter().find(|it| survey.holds_nothing(admin.charter.shape, it.0))?;
            tracing::warn!("node {at} stays down, and has no replica left: it leaves the cluster");
            // Before, in case this node fails. And after, in case that one was back for a moment.
            on_lost(id);
            async move { admin.change_roster(id, None).await.map(|()| on_lost(id)) }.boxed()
        };
        Some(job.map(move |outcome| (group, outcome.map_err(Failure::from))).boxed())
    }

    fn note_end(&mut self, group: GroupId, outcome: Result<(), Failure>) {
        self.busy.remove(&group);
        if let Err(Failure::Node(node, _)) = &outcome {
            self.unfit.insert((group, *node), Instant::now());
        }
        if let Err(Failure::Node(_, error) | Failure::Group(error)) = outcome {
            tracing::warn!("healing group {group} has failed, and is tried again: {error}");
        }
    }
}
