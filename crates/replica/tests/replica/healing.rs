//! What a cluster does by itself about nodes that are lost, come back or are new.

use std::thread::sleep;
use std::time::Duration;

use bluestore_replica::{Address, Client, ConcernKind};

use crate::failures::while_counting;
use crate::membership::groups_on;
use crate::rig::*;

const HEAL_AFTER: Duration = Duration::from_secs(2);

/// Without those of single stores, which may be slow on a busy machine.
pub(crate) fn concerns(client: &Client) -> Vec<ConcernKind> {
    client
        .status()
        .health()
        .concerns
        .iter()
        .map(|it| it.kind)
        .filter(|&it| it != ConcernKind::Store)
        .collect()
}

fn machine(heal_after: Duration) -> Machine {
    let mut machine = Machine::new(64 * MIB);
    (machine.config.heal_after, machine.config.log_size) = (Some(heal_after), Some(64 * KIB));
    machine
}

fn rig(nodes: usize, heal_after: Duration) -> Rig {
    Rig::of((0..nodes).map(|_| machine(heal_after)), 4)
}

fn placement(client: &Client) -> Vec<Vec<Address>> {
    let groups = client.status().groups.into_iter();
    groups.map(|group| group.replicas.into_iter().map(|it| it.node).collect()).collect()
}

/// Until these are the cluster's nodes, each with some groups, and with no other state.
#[track_caller]
fn wait_until_whole(client: &Client, machines: &[Machine]) {
    eventually("a whole cluster", || {
        let status = client.status();
        let has_its_share = |machine: &Machine| {
            let count = groups_on(client, &machine.address()).len();
            count > 0 && machine.collections("state").len() == count + 1
        };
        status.is_healthy()
            && status.nodes.len() == machines.len()
            && status.groups[1..].iter().all(|it| it.replicas.len() == 3)
            && machines.iter().all(has_its_share)
    });
}

#[test]
fn a_node_that_stays_down_is_replaced_and_is_used_again_when_it_comes_back() -> Result {
    let mut rig = rig(4, HEAL_AFTER);
    let Rig { machines, client } = &mut rig;
    let old_states = machines[0].collections("state");
    while_counting(client, || {
        machines[0].stop();
        wait_until_whole(client, &machines[1..]);
        machines[0].start();
        eventually("its share", || groups_on(client, &machines[0].address()).len() == 3);
        wait_until_whole(client, machines);
        Ok(())
    })?;
    assert!(machines[0].collections("state").iter().all(|it| !old_states.contains(it)));
    rig.finish();
    Ok(())
}

#[test]
fn a_short_outage_moves_nothing() {
    let mut rig = rig(4, Duration::from_secs(120));
    let before = placement(&rig.client);
    rig.machines[0].stop();
    eventually("concerns", || {
        concerns(&rig.client) == [ConcernKind::NodeDown, ConcernKind::Degraded]
    });
    // The healer looks every 100 heartbeats.
    sleep(Duration::from_secs(7));
    rig.machines[0].start();
    eventually("health", || concerns(&rig.client).is_empty());
    assert_eq!(placement(&rig.client), before);
}

#[test]
fn nothing_moves_while_many_nodes_are_out_of_reach() {
    let mut rig = Rig::of([(); 5].map(|()| machine(Duration::from_secs(600))), 4);
    let before = placement(&rig.client);
    rig.machines.iter_mut().for_each(Machine::stop);
    for machine in &mut rig.machines[2..] {
        machine.config.heal_after = Some(HEAL_AFTER / 2);
        machine.start();
    }
    eventually("a concern", || concerns(&rig.client).contains(&ConcernKind::Partitioned));
    sleep(2 * HEAL_AFTER);
    let after = placement(&rig.client);
    assert_eq!(after, before);

    // One that stays away by itself is lost.
    rig.machines[1].config.heal_after = Some(HEAL_AFTER);
    rig.machines[1].start();
    wait_until_whole(&rig.client, &rig.machines[1..]);
}

#[test]
fn an_empty_node_takes_the_place_of_one_that_had_its_address() -> Result {
    let mut rig = rig(3, HEAL_AFTER);
    rig.client.commit(C, txn().write("o", 0, noise(1, MIB)))?;
    rig.machines[0].stop();
    eventually("a concern", || concerns(&rig.client).contains(&ConcernKind::TooFewNodes));
    rig.machines[0] = rig.machines[0].blank().started();
    wait_until_whole(&rig.client, &rig.machines);
    rig.lead_from(0);
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, noise(1, MIB));
    rig.finish();
    Ok(())
}

#[test]
fn an_empty_node_joins_through_its_seeds_and_stays_out_once_it_is_removed() -> Result {
    let mut rig = rig(3, Duration::from_secs(600));
    let mut new = machine(Duration::from_secs(600));
    new.config.seeds = vec![new_address().into(), rig.machines[0].address()];
    rig.machines.push(new.started());
    eventually("its share", || groups_on(&rig.client, &rig.machines[3].address()).len() == 3);
    wait_until_whole(&rig.client, &rig.machines);

    rig.client.remove_node(&rig.machines[3].address())?;
    rig.machines[3].stop();
    rig.machines[3].start();
    sleep(HEAL_AFTER);
    assert_eq!(rig.machines[3].collections(""), ["node"]);
    assert_eq!(rig.client.status().nodes.len(), 3);
    Ok(())
}

#[test]
fn the_groups_of_a_node_whose_disk_hangs_are_rebuilt() {
    let rig = rig(4, HEAL_AFTER);
    let (hang, address) = (rig.machines[3].device.hold_flushes(), rig.machines[3].address());
    eventually("no group on it", || groups_on(&rig.client, &address).is_empty());
    drop(hang);
    wait_until_whole(&rig.client, &rig.machines);
}
