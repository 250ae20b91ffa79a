//! Carrying out one change of a group's replicas.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use super::handle::Client;
use super::plan::Move;
use crate::error::{ErrorKind, Result};
use crate::model::{Address, GroupId};
use crate::wire::calls::{CallRoll, Host, Progress, Release, Report, Reshape, Roll, Target};

const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// A new leader has not heard from everyone yet.
const BLOCKED_PATIENCE: Duration = Duration::from_secs(3);

impl Client {
    pub(super) fn roll(&self, group: GroupId) -> Result<Roll> {
        self.ask_leader(group, &CallRoll { group })
    }

    pub(super) fn carry_out(&self, step: &Move) -> Result<()> {
        self.reshape(step)?;
        match step.from {
            Some(_) => self.release_strays(|group| group == step.group),
            None => Ok(()),
        }
    }

    pub(super) fn reshape(&self, Move { group, from, to }: &Move) -> Result<()> {
        let (group, roll) = (*group, self.roll(*group)?);
        let host =
            |node: &Address| self.ask_node(node, &Host { charter: self.charter().clone(), group });
        let add = to.as_ref().map(|node| host(node).map(|id| (id, node.clone()))).transpose()?;
        let call =
            Reshape { group, add, remove: from.as_ref().and_then(|node| roll.member_at(node)) };
        let (mut pause, mut blocked) = (Duration::from_millis(1), Duration::ZERO);
        loop {
            match self.ask_leader(group, &call)? {
                Progress::Done => return Ok(()),
                Progress::UnderWay => blocked = Duration::ZERO,
                Progress::Blocked if blocked < BLOCKED_PATIENCE => blocked += pause,
                Progress::Blocked => {
                    let why = "most of the replicas that would be left do not answer";
                    return Err(ErrorKind::Unavailable
                        .because(format_args!("group {group} is not changed: {why}")));
                }
            }
            // Filling takes as long as it takes, unless it cannot end.
            if let Some((replica, node)) = &call.add
                && let Err(error) = self.check_learner(node, Target { group, replica: *replica })
            {
                self.carry_out(&Move { group, from: None, to: None })
                    .and_then(|()| self.release_strays(|it| it == group))?;
                return Err(error);
            }
            sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn check_learner(&self, node: &Address, Target { group, replica }: Target) -> Result<()> {
        let report = self.ask_node(node, &Report {})?;
        let (kind, why) = match report.replicas.iter().find(|it| it.target.replica == replica) {
            Some(learner) if learner.lacks_room => (ErrorKind::NoSpace, "it has no room for"),
            Some(_) => return Ok(()),
            None => (ErrorKind::Unavailable, "it has lost its new replica of"),
        };
        Err(kind.because(format_args!("node {node}: {why} group {group}")))
    }

    /// Frees the replicas that their groups have no use for, on all nodes that answer. A node
    /// that has diverged keeps all, since it may have the only copy of some commits.
    pub(super) fn release_strays(&self, among: impl Fn(GroupId) -> bool) -> Result<()> {
        let survey = self.survey();
        let groups: BTreeSet<_> =
            survey.replicas().map(|(_, it)| it.target.group).filter(|&it| among(it)).collect();
        for group in groups {
            let roll = self.roll(group)?;
            for (node, replica) in survey.replicas() {
                let to = replica.target;
                let is_stray = to.group == group && !roll.members.contains_key(&to.replica);
                if is_stray && survey.check_not_diverged(node).is_ok() {
                    self.ask_node(node, &Release { to, as_of: roll.index })?;
                }
            }
        }
        Ok(())
    }
}
