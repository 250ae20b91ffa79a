//! Asks all nodes how they are, and finds out which node is where.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::handle::{Client, REPORT_TIMEOUT};
use crate::error::{ErrorKind, Result};
use crate::model::{Address, GroupId};
use crate::wire::calls::{NodeReport, ReplicaReport, Report, Roll};

/// What every node that we know of has said.
pub(super) struct Survey(BTreeMap<Address, Result<NodeReport>>);

impl Client {
    pub(super) fn survey(&self) -> Survey {
        let (link, mut reports) = (&self.link, BTreeMap::new());
        loop {
            let mut new = self.router.nodes();
            new.retain(|node| !reports.contains_key(node));
            if new.is_empty() {
                return Survey(reports);
            }
            let answers = link
                .wait(join_all(new.iter().map(|node| link.ask(node, &Report {}, REPORT_TIMEOUT))));
            let replicas = answers.iter().flatten().flat_map(|report| &report.replicas);
            self.router.learn(replicas.flat_map(|it| it.roll.members.values().cloned()));
            reports.extend(new.into_iter().zip(answers));
        }
    }
}

impl Survey {
    pub(super) fn report(&self, address: &Address) -> Option<&NodeReport> {
        self.0.get(address)?.as_ref().ok()
    }

    pub(super) fn replicas(&self) -> impl Iterator<Item = (&Address, &ReplicaReport)> {
        let reports =
            self.0.iter().filter_map(|(node, report)| Some((node, report.as_ref().ok()?)));
        reports
            .flat_map(|(node, report)| report.replicas.iter().map(move |replica| (node, replica)))
    }

    pub(super) fn of_group(&self, group: GroupId) -> impl Iterator<Item = &ReplicaReport> {
        self.replicas().map(|(_, replica)| replica).filter(move |it| it.target.group == group)
    }

    pub(super) fn newest_roll(&self, group: GroupId) -> Option<&Roll> {
        let newest = self.of_group(group).max_by_key(|it| (it.leads, it.roll.index));
        newest.map(|it| &it.roll)
    }

    /// The addresses that the cluster's nodes were added under.
    pub(super) fn members(&self) -> impl Iterator<Item = &Address> {
        self.newest_roll(GroupId::ROSTER).into_iter().flat_map(|roll| roll.members.values())
    }

    /// Each member that answers: the address that it does so at, and the one it was added under.
    fn whereabouts(&self) -> Vec<(&Address, &Address)> {
        let roster = self.newest_roll(GroupId::ROSTER);
        let found = self.replicas().map(|(at, replica)| (at, replica.target.replica));
        found.filter_map(|(at, id)| Some((at, roster?.members.get(&id)?))).collect()
    }

    /// The report of a member of the roster, if it is still the node that joined.
    pub(super) fn member(&self, address: &Address) -> Result<&NodeReport> {
        let whereabouts = self.whereabouts();
        let here = whereabouts.iter().find(|(at, _)| *at == address).map(|(_, own)| *own);
        let elsewhere = whereabouts.iter().find(|(_, own)| *own == address).map(|(at, _)| *at);
        let why = match (self.0.get(address), here, elsewhere) {
            (Some(Ok(report)), Some(own), _) if own == address => return Ok(report),
            (_, Some(own), _) => misplaced(own),
            (_, None, Some(at)) => format!("it answers at {at} instead; start it at this address"),
            (Some(Err(error)), ..) => return Err(error.clone()),
            _ => "it has lost its store; remove it from the cluster, and add it again".into(),
        };
        Err(ErrorKind::WrongCluster.because(format_args!("node {address}: {why}")))
    }

    /// Fails while a node is at another's address, since a change would then hit the wrong one.
    pub(super) fn check_addresses(&self) -> Result<()> {
        let is_taken = |at: &Address| self.members().any(|member| member == at);
        match self.whereabouts().into_iter().find(|(at, own)| at != own && is_taken(at)) {
            Some((at, own)) => {
                Err(ErrorKind::Invalid.because(format_args!("node {at}: {}", misplaced(own))))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_not_diverged(&self, node: &Address) -> Result<()> {
        if !self.report(node).is_some_and(NodeReport::has_diverged) {
            return Ok(());
        }
        Err(ErrorKind::Invalid.because(format_args!(
            "node {node} has diverged, and may have the only copy of some commits; stop it and \
             keep its store, then remove it, and add it with an empty store"
        )))
    }
}

fn misplaced(own: &Address) -> String {
    format!("the node that answers here was added as {own}; start each node at its own address")
}
