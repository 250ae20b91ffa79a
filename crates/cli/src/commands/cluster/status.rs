//! A cluster's status, as two tables, and what to do about it.

use std::fmt::{self, Write};

use bluestore_replica::{
    Concern, ConcernKind, GroupId, GroupStatus, ReplicaProblem, ReplicaStatus, Status,
};
use indicatif::HumanBytes;

use crate::console::text::counted;

pub(super) fn write(out: &mut dyn Write, status: &Status) -> fmt::Result {
    let Status { name, shape, nodes, groups, .. } = status;
    let node_count = counted(nodes.len() as u64, "node");
    let group_count = counted(shape.groups.into(), "group");
    let replicas = counted(shape.replicas.into(), "replica");
    writeln!(out, "cluster {name}: {node_count}, {group_count}, {replicas} of each")?;

    let width = nodes.iter().map(|node| node.address.to_string().len()).max().unwrap_or_default();
    let with_data = || groups.iter().filter(|group| group.group != GroupId::ROSTER);
    writeln!(out, "\n{:width$}  groups  leads  space", "node")?;
    for node in nodes {
        let has = |group: &&GroupStatus| group.replicas.iter().any(|it| it.node == node.address);
        let leads =
            with_data().filter(|group| group.leader.as_ref() == Some(&node.address)).count();
        let state = match &node.problem {
            Some(problem) => format!("DOWN: {problem}"),
            None => format!("{} free of {}", HumanBytes(node.free), HumanBytes(node.total)),
        };
        let holds = with_data().filter(has).count();
        let domain = node.domain.as_ref().map_or(String::new(), |it| format!(" (domain {it})"));
        writeln!(out, "{:width$}  {holds:>6}  {leads:>5}  {state}{domain}", node.address)?;
    }

    writeln!(
        out,
        "\n group  {:width$}  {:>11}  replicas, each with the last entry that it has applied",
        "leader", "size"
    )?;
    for GroupStatus { group, leader, replicas, size, .. } in groups {
        let group = if *group == GroupId::ROSTER { "roster".into() } else { group.to_string() };
        let leader = leader.as_ref().map_or("NONE".into(), ToString::to_string);
        let replicas: Vec<_> = replicas.iter().map(replica).collect();
        let size = HumanBytes(*size).to_string();
        writeln!(out, "{group:>6}  {leader:width$}  {size:>11}  {}", replicas.join(", "))?;
    }
    Ok(())
}

fn replica(replica: &ReplicaStatus) -> String {
    let ReplicaStatus { node, votes, lacks_room, applied, problem, .. } = replica;
    let state = match (problem, applied) {
        (Some(ReplicaProblem::Diverged), _) => "DIVERGED",
        (Some(ReplicaProblem::RolledBack), _) => "ROLLED BACK",
        (Some(ReplicaProblem::Missing), _) => "MISSING",
        _ if *lacks_room => "NO ROOM",
        _ if !votes || replica.is_refilling => "being filled",
        (Some(ReplicaProblem::OutOfTouch), _) => "OUT OF TOUCH",
        (None, Some(index)) => &index.to_string(),
        _ => "DOWN",
    };
    match replica.lost_blocks {
        0 => format!("{node} ({state})"),
        count => format!("{node} ({state}; {} LOST)", counted(count, "block")),
    }
}

/// The gravest thing that is wrong with a cluster that is not healthy.
pub(super) fn complaint(status: &Status) -> String {
    let (nodes, wanted) = (status.nodes.len(), status.shape.replicas);
    let concerns = status.health().concerns;
    let is_about_replicas = |it: &&Concern| {
        use ConcernKind::{Degraded, Diverged, NoLeader, NodeDown, RolledBack};
        matches!(it.kind, NoLeader | Diverged | NodeDown | RolledBack | Degraded)
    };
    match concerns.iter().find(is_about_replicas) {
        _ if nodes < wanted.into()
            && status.nodes.iter().all(|it| it.problem.is_none() && !it.has_diverged) =>
        {
            format!(
                "{wanted} replicas of each group need {wanted} nodes, and the cluster has {nodes}"
            )
        }
        Some(Concern { message, advice, .. }) => format!("{message}; {advice}"),
        None => "a group lacks a leader or a working replica".into(),
    }
}
