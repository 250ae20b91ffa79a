//! A cluster's status, as two tables.

use std::fmt::{self, Write};

use bluestore_replica::{GroupId, GroupStatus, ReplicaStatus, Status};
use indicatif::HumanBytes;

use crate::console::text::counted;

pub(super) fn write(out: &mut dyn Write, status: &Status) -> fmt::Result {
    let Status { name, shape, nodes, groups, .. } = status;
    let (count, copies) =
        (counted(shape.groups.into(), "group"), counted(shape.replicas.into(), "replica"));
    writeln!(
        out,
        "cluster {name}: {}, {count}, {copies} of each",
        counted(nodes.len() as u64, "node")
    )?;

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
        writeln!(
            out,
            "{:width$}  {:>6}  {leads:>5}  {state}",
            node.address,
            with_data().filter(has).count()
        )?;
    }

    writeln!(
        out,
        "\n group  {:width$}  replicas, each with the last entry that it has applied",
        "leader"
    )?;
    for GroupStatus { group, leader, replicas, .. } in groups {
        let group = if *group == GroupId::ROSTER { "roster".into() } else { group.to_string() };
        let leader = leader.as_ref().map_or("NONE".into(), ToString::to_string);
        let replicas: Vec<_> = replicas.iter().map(replica).collect();
        writeln!(out, "{group:>6}  {leader:width$}  {}", replicas.join(", "))?;
    }
    Ok(())
}

fn replica(ReplicaStatus { node, votes, lacks_room, applied, .. }: &ReplicaStatus) -> String {
    match (votes, applied) {
        _ if *lacks_room => format!("{node} (NO ROOM)"),
        (false, _) => format!("{node} (being filled)"),
        (true, Some(index)) => format!("{node} ({index})"),
        (true, None) => format!("{node} (DOWN)"),
    }
}
