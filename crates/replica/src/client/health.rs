//! From a cluster's [`Status`] to what is wrong with it, and what to do.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::SystemTime;

use bluestore::Severity::{self, Error, Warning};
use bluestore::txn::Metrics;
use serde::Serialize;
use strum::{EnumMessage, IntoStaticStr, VariantArray};

use super::status::{GroupStatus, NodeStatus, Obstacle, ReplicaProblem, Status, seconds};
use crate::model::GroupId;

/// A message names no more groups than this.
const GROUPS_NAMED: usize = 8;

const DAY: u64 = 86_400;
const DAYS_OF_NOTICE: u64 = 30;
const DAYS_UNTIL_SCRUB_IS_OVERDUE: u64 = 35;

/// What is wrong with a cluster. See [`Status::health`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Health {
    /// That of its worst concern.
    pub status: Severity,
    /// The worst first. A healthy cluster has none.
    pub concerns: Vec<Concern>,
}

/// One thing that is wrong with a cluster.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Concern {
    /// For programs.
    pub kind: ConcernKind,
    /// How bad it is.
    pub severity: Severity,
    /// What is wrong, in plain words.
    pub message: String,
    /// What to do about it.
    pub advice: String,
}

/// What can be wrong with a cluster. Each is also a gauge, whose help text is its comment here.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, EnumMessage, IntoStaticStr, VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case", prefix = "cluster_health_")]
#[non_exhaustive]
pub enum ConcernKind {
    /// A group has no leader.
    NoLeader,
    /// A node has commits that the others may lack.
    Diverged,
    /// A group has bad blocks that no replica could repair.
    LostBlocks,
    /// A group's replicas differ, and no majority agrees.
    Inconsistent,
    /// No scrub of a group has ended for 35 days.
    ScrubOverdue,
    /// A node does not answer.
    NodeDown,
    /// So many nodes are out of reach that nothing is rebuilt.
    Partitioned,
    /// A node runs on an older copy of its store.
    RolledBack,
    /// A group has fewer working replicas than it should.
    Degraded,
    /// There are too few nodes or failure domains for a group's replicas.
    TooFewNodes,
    /// No node has room for a replica that a group lacks.
    NoRoom,
    /// A group has two replicas in one failure domain.
    SharedDomain,
    /// Less than a fifth of a node's store is free.
    NearlyFull,
    /// A node's certificate expires within 30 days.
    CertificateExpiry,
    /// A node's store has a concern of its own.
    Store,
}

impl Status {
    /// What is wrong with the cluster, and what to do about it.
    pub fn health(&self) -> Health {
        let mut judge = Judge { status: self, concerns: Vec::new() };
        self.nodes.iter().for_each(|node| judge.node(node));
        judge.groups();
        judge.damage();
        let mut concerns = judge.concerns;
        concerns.sort_by_key(|concern| Reverse(concern.severity));
        Health { status: concerns.first().map_or(Severity::Ok, |worst| worst.severity), concerns }
    }

    /// Adds gauges of the cluster's nodes, groups and space, and one for each kind of concern.
    pub fn add_to(&self, metrics: &mut Metrics) {
        let of_nodes = |figure: fn(&NodeStatus) -> u64| self.nodes.iter().map(figure).sum();
        let of_groups = |figure: &dyn Fn(&GroupStatus) -> u64| self.data_groups().map(figure).sum();
        let health = self.health();
        for (name, help, value) in [
            ("cluster_health_status", "0 healthy, 1 a warning, 2 an error.", health.status as u64),
            ("cluster_nodes", "How many nodes the cluster has.", of_nodes(|_| 1)),
            (
                "cluster_nodes_down",
                "Nodes that do not answer.",
                of_nodes(|it| it.problem.is_some().into()),
            ),
            (
                "cluster_total_bytes",
                "The space for data, on the nodes that answer.",
                of_nodes(|it| it.total),
            ),
            (
                "cluster_free_bytes",
                "The free space on the nodes that answer.",
                of_nodes(|it| it.free),
            ),
            (
                "cluster_data_bytes",
                "What one replica of each group takes.",
                of_groups(&|it| it.size),
            ),
            ("cluster_groups", "How many groups hold data.", of_groups(&|_| 1)),
            (
                "cluster_groups_without_leader",
                "Groups that take no calls.",
                of_groups(&|it| it.leader.is_none().into()),
            ),
            (
                "cluster_groups_degraded",
                "Groups that lack a working replica.",
                of_groups(&|it| self.is_degraded(it).into()),
            ),
            (
                "cluster_lost_blocks",
                "Bad blocks that no replica could repair.",
                of_groups(&GroupStatus::lost_blocks),
            ),
            (
                "cluster_last_scrub_timestamp_seconds",
                "When the oldest of the groups' last scrubs ended, or 0.",
                self.data_groups().map(|it| it.last_scrub.unwrap_or(0)).min().unwrap_or(0),
            ),
            (
                "cluster_replicas_filling",
                "Replicas that are new, or being refilled.",
                of_groups(&|it| {
                    it.replicas.iter().filter(|it| !it.votes || it.is_refilling).count() as u64
                }),
            ),
        ] {
            metrics.add_gauge(name, help, value);
        }
        if let Some(first) = self.nodes.iter().filter_map(|it| it.certificate_expiry).min() {
            let help = "When the first of the nodes' certificates expires.";
            metrics.add_gauge("cluster_certificate_expiry_timestamp_seconds", help, first);
        }
        for kind in ConcernKind::VARIANTS {
            let has_it = health.concerns.iter().any(|concern| concern.kind == *kind);
            let help = kind.get_documentation().unwrap_or_default();
            metrics.add_gauge(kind.into(), help, has_it.into());
        }
    }

    fn data_groups(&self) -> impl Iterator<Item = &GroupStatus> {
        self.groups.iter().filter(|it| it.group != GroupId::ROSTER)
    }

    fn is_degraded(&self, group: &GroupStatus) -> bool {
        group.working_replicas() < self.shape.replicas.into()
    }
}

struct Judge<'a> {
    status: &'a Status,
    concerns: Vec<Concern>,
}

impl Judge<'_> {
    fn add(&mut self, kind: ConcernKind, severity: Severity, message: impl Display, advice: &str) {
        let (message, advice) = (message.to_string(), advice.into());
        self.concerns.push(Concern { kind, severity, message, advice });
    }

    fn node(&mut self, node: &NodeStatus) {
        let NodeStatus { address, total, free, .. } = node;
        if let Some(problem) = &node.problem {
            let advice = match self.status.heal_after_s {
                Some(seconds) => format!(
                    "start it again; once it has been down for {seconds} s, its groups are rebuilt \
                     on the others, if most nodes run and one can take them"
                ),
                None => "start it again, or run `bluestore cluster remove`".into(),
            };
            let message = format_args!("node {address} is down: {problem}");
            self.add(ConcernKind::NodeDown, Warning, message, &advice);
        }
        if node.has_diverged {
            let message = format_args!(
                "node {address} has diverged, and may have commits that the others lack"
            );
            let advice =
                "stop it and keep its store, then remove it, and add it with an empty store";
            self.add(ConcernKind::Diverged, Error, message, advice);
        }
        let mut replicas = self.status.groups.iter().flat_map(|group| &group.replicas);
        if replicas.any(|it| it.node == *address && it.problem == Some(ReplicaProblem::RolledBack))
        {
            let message = format_args!("node {address} runs on an older copy of its store");
            let advice = "keep all other nodes running, and it is refilled";
            self.add(ConcernKind::RolledBack, Warning, message, advice);
        }
        if *free < total / 5 {
            let message =
                format_args!("node {address} is nearly full: {}% is free", 100 * free / total);
            let advice =
                "remove objects or add a node; with an eighth free, its groups refuse new data";
            self.add(ConcernKind::NearlyFull, Warning, message, advice);
        }
        let now = seconds(SystemTime::now());
        if let Some(expiry) = node.certificate_expiry.filter(|&it| it < now + DAYS_OF_NOTICE * DAY)
        {
            let (severity, when) = match expiry.checked_sub(now).map(|left| left / DAY) {
                None => (Error, "has expired".into()),
                Some(days @ 2..) => (Warning, format!("expires in {days} days")),
                Some(_) => (Warning, "expires within two days".into()),
            };
            let message = format_args!("the certificate of node {address} {when}");
            let advice = "put a new one into its `tls` folder; it needs no restart";
            self.add(ConcernKind::CertificateExpiry, severity, message, advice);
        }
        for bluestore::Concern { kind, severity, message, advice, .. } in &node.store {
            use bluestore::ConcernKind::{ChecksumErrors, NearlyFull, ScrubOverdue};
            let (severity, advice) = match kind {
                NearlyFull if *severity == Warning => continue,
                ScrubOverdue => continue,
                ChecksumErrors => (
                    Warning,
                    "the other replicas repair that, and the warning ends with its store's next weekly \
                     scrub; if the count keeps rising, replace the device"
                        .into(),
                ),
                _ => (*severity, format!("stop the node, and for its store: {advice}")),
            };
            self.add(
                ConcernKind::Store,
                severity,
                format_args!("node {address}: {message}"),
                &advice,
            );
        }
    }

    fn groups(&mut self) {
        use ConcernKind::*;
        let status = self.status;
        if status.groups[0].leader.is_none() {
            let message = "the nodes have no majority, so none can be added, removed or replaced";
            self.add(NoLeader, Error, message, "start more nodes, or repair the network");
        } else if status.looks_partitioned {
            let message = "over a third of the nodes are out of reach, so nothing is rebuilt";
            let advice = "repair the network; if they are lost, run `bluestore cluster remove`";
            self.add(Partitioned, Warning, message, advice);
        }
        if let Some(groups) = self.groups_where(|it| it.leader.is_none()) {
            let message = format_args!("there is no leader to read or change {groups}");
            let advice = "start the nodes that `bluestore cluster status` shows as down";
            self.add(NoLeader, Error, message, advice);
        }
        let wanted = status.shape.replicas;
        if let Some(groups) = self.groups_where(|it| status.is_degraded(it)) {
            let message = format_args!("fewer than {wanted} replicas work in {groups}");
            let advice =
                "keep the other nodes running; `bluestore cluster status` shows each replica";
            self.add(Degraded, Warning, message, advice);
        }
        if let Some(groups) = self.groups_where(|it| it.obstacle == Some(Obstacle::TooFewNodes)) {
            let message = format_args!(
                "too few nodes or failure domains are up for {wanted} replicas of {groups}"
            );
            self.add(TooFewNodes, Warning, message, "start or add a node, in a domain of its own");
        }
        if let Some(groups) = self.groups_where(|it| it.obstacle == Some(Obstacle::NoRoom)) {
            let message = format_args!("no node has room for another replica of {groups}");
            self.add(NoRoom, Warning, message, "add a node, or remove objects");
        }
        let shares_domain = |group: &GroupStatus| {
            let voters = group.replicas.iter().filter(|replica| replica.votes);
            let nodes =
                voters.filter_map(|it| status.nodes.iter().find(|node| node.address == it.node));
            let mut domains = BTreeSet::new();
            !nodes.filter_map(|node| node.domain.as_ref()).all(|domain| domains.insert(domain))
        };
        if let Some(groups) = self.groups_where(shares_domain) {
            let message = format_args!("one failure domain has two replicas of {groups}");
            self.add(
                SharedDomain,
                Warning,
                message,
                "add a node in another domain, if none has room",
            );
        }
    }

    fn damage(&mut self) {
        if let Some(groups) = self.groups_where(|it| it.lost_blocks() > 0) {
            let message = format_args!("no replica could repair some bad blocks in {groups}");
            let advice = "start any node that is down; else restore or remove the objects that \
                          the nodes' logs name";
            self.add(ConcernKind::LostBlocks, Error, message, advice);
        }
        if let Some(groups) = self.groups_where(|it| it.is_inconsistent) {
            let message = format_args!("replicas differ in {groups}, and no majority agrees");
            let advice = "have all replicas running for the next scrub, and check the objects \
                          against a backup";
            self.add(ConcernKind::Inconsistent, Error, message, advice);
        }
        let due = seconds(SystemTime::now()).saturating_sub(DAYS_UNTIL_SCRUB_IS_OVERDUE * DAY);
        if let Some(groups) = self.groups_where(|it| it.last_scrub.is_some_and(|it| it < due)) {
            let message = format_args!(
                "no scrub of {groups} has ended for {DAYS_UNTIL_SCRUB_IS_OVERDUE} days"
            );
            let advice = "lower the nodes' `scrub_interval_s`, or raise their `scrub_rate`";
            self.add(ConcernKind::ScrubOverdue, Warning, message, advice);
        }
    }

    /// Such as "groups 1, 4", if there are any.
    fn groups_where(&self, is_meant: impl Fn(&GroupStatus) -> bool) -> Option<String> {
        let groups = self.status.data_groups().filter(|it| is_meant(it));
        let names: Vec<_> = groups.map(|it| it.group.to_string()).collect();
        match names.len() {
            0 => None,
            1 => Some(format!("group {}", names[0])),
            2..=GROUPS_NAMED => Some(format!("groups {}", names.join(", "))),
            count => Some(format!("{count} groups")),
        }
    }
}
