//! Nodes come and go, and groups move, while clients write.

use bluestore_replica::{Address, Client, ErrorKind, GroupId};

use crate::failures::while_counting;
use crate::rig::*;

pub(crate) fn groups_on(client: &Client, node: &Address) -> Vec<GroupId> {
    let groups = client.status().groups.into_iter().skip(1);
    groups
        .filter(|it| it.replicas.iter().any(|replica| replica.node == *node))
        .map(|it| it.group)
        .collect()
}

#[test]
fn a_new_node_takes_its_share_and_a_removed_one_is_emptied() -> Result {
    let mut rig = Rig::with(4, |config| config.log_size = Some(64 * KIB));
    let Rig { machines, client } = &mut rig;
    for nth in 0..16 {
        client.commit(
            &nth.to_string(),
            txn().create_collection().write("o", 0, noise(nth, 300 * KIB)),
        )?;
    }
    machines.push(Machine::new(128 * MIB).started());
    let first = address_of(&machines[..1]);
    while_counting(client, || {
        let admin = Client::connect(&first)?;
        admin.add_node(&machines[3].address())?;
        assert!(machines.iter().all(|it| groups_on(client, &it.address()).len() == 3));
        // A client that knows one node finds the groups that the node lacks.
        assert_eq!(Client::connect(&address_of(&machines[3..]))?.collections()?.len(), 17);
        Ok(admin.remove_node(&machines[0].address())?)
    })?;

    eventually("an empty store", || machines[0].collections("") == ["node"]);
    assert_eq!(Client::connect(&first).unwrap_err().kind(), ErrorKind::WrongCluster);
    machines.remove(0).stop();
    assert_eq!(client.status().nodes.len(), 3);
    for nth in 0..16 {
        assert_eq!(client.read(&nth.to_string(), "o", 0, MIB)?, noise(nth, 300 * KIB));
    }
    rig.finish();
    Ok(())
}

#[test]
fn a_group_moves_off_its_leader_and_back() -> Result {
    let rig = Rig::of([(); 4].map(|()| Machine::new(64 * MIB)), 1);
    let (client, group) = (&rig.client, rig.group());
    let spare = rig.machines.iter().find(|it| groups_on(client, &it.address()).is_empty()).unwrap();
    let (leader, spare) = (&rig.machines[rig.leader()], spare.address());
    while_counting(client, || {
        client.move_group(group, &leader.address(), &spare)?;
        assert_eq!(groups_on(client, &spare), [group]);
        eventually("its space back", || leader.collections("state-1").is_empty());
        // As after a call that broke off.
        client.move_group(group, &leader.address(), &spare)?;
        Ok(client.move_group(group, &spare, &leader.address())?)
    })?;
    eventually("no scratch", || {
        rig.machines.iter().flat_map(|it| it.collections("state-1")).count() == 3
    });
    rig.finish();
    Ok(())
}

#[test]
fn a_node_that_has_lost_its_store_has_no_say_until_it_is_added_anew() -> Result {
    let mut rig = Rig::new();
    let Rig { machines, client } = &mut rig;
    machines[1].stop();
    client.commit(C, txn().write("o", 0, "only on 0 and 2"))?;
    machines[0].stop();
    machines[2] = machines[2].blank();
    machines[1..].iter_mut().for_each(Machine::start);

    // If the blank node could vote, the two would go on without the commit.
    let hasty = Client::connect(&address_of(machines))?.timeout(std::time::Duration::from_secs(2));
    assert!(matches!(
        hasty.exists(C, "o").unwrap_err().kind(),
        bluestore::ErrorKind::Unavailable(_)
    ));
    machines[0].start();
    let address = machines[2].address();
    let problem = || client.status().nodes[2].problem.clone().unwrap_or_default();
    eventually("the loss shows", || problem().contains("lost its store"));
    client.add_node(&address)?;
    assert_eq!(client.status().nodes.len(), 3);
    rig.lead_from(2);
    assert_eq!(rig.client.read(C, "o", 0, 99)?, "only on 0 and 2");
    rig.finish();
    Ok(())
}

#[test]
fn a_node_that_was_removed_while_it_was_down_disturbs_nothing_and_can_return() -> Result {
    let mut rig = Rig::with(2, |_| {});
    let Rig { machines, client } = &mut rig;
    while_counting(client, || {
        machines[0].stop();
        client.remove_node(&machines[0].address())?;
        machines[0].start();
        let by_way_of_it = Client::connect(&address_of(&machines[..1]))?;
        by_way_of_it.commit(C, txn().create("o"))?;
        eventually("two nodes", || by_way_of_it.status().nodes.len() == 2);
        Ok(by_way_of_it.add_node(&machines[0].address())?)
    })?;
    assert_eq!(groups_on(client, &machines[0].address()).len(), 2);
    eventually("no scratch", || machines[0].collections("state").len() == 3);
    rig.finish();
    Ok(())
}

#[test]
fn a_cluster_with_fewer_replicas_than_it_should_have_is_not_healthy() -> Result {
    let mut rig = Rig::new();
    eventually("health", || rig.client.status().is_healthy());
    for left in [2, 1] {
        rig.client.remove_node(&rig.machines[left].address())?;
        rig.machines.pop();
        rig.settle();
        let status = rig.client.status();
        assert!(status.groups[1].working_replicas() == left && !status.is_healthy());
    }
    Ok(())
}

#[test]
fn the_last_node_stays() {
    let rig = Rig::of([Machine::new(32 * MIB)], 1);
    let error = rig.client.remove_node(&rig.machines[0].address()).unwrap_err();
    assert_eq!(error.to_string(), "group 1 would have no replica left");
    // It counts as the leader however long it is idle.
    std::thread::sleep(std::time::Duration::from_secs(1));
    rig.finish();
}

#[test]
fn a_removal_that_would_leave_no_working_majority_is_refused() -> Result {
    let mut rig = Rig::new();
    rig.machines[1].stop();
    std::thread::sleep(std::time::Duration::from_secs(1));
    let error = rig.client.remove_node(&rig.machines[0].address()).unwrap_err();
    assert!(error.to_string().contains("would be left do not answer"), "{error}");
    rig.client.commit(C, txn().touch("o"))?;
    rig.client.remove_node(&rig.machines.remove(1).address())?;
    rig.finish();
    Ok(())
}

#[test]
fn a_node_without_room_for_a_group_is_named_and_stays_up() -> Result {
    let mut rig = Rig::of([Machine::new(128 * MIB)], 1);
    for nth in 0..24 {
        rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, MIB)))?;
    }
    let state = &rig.machines[0];
    eventually("a short log", || state.store().statfs().unwrap().allocated < 33 * MIB);
    let small = Machine::new(16 * MIB).started();
    let error = rig.client.add_node(&small.address()).unwrap_err();
    assert_eq!(error.to_string(), format!("node {}: it has no room for group 1", small.address()));
    eventually("its space back", || small.collections("state-1").is_empty());
    assert_eq!(groups_on(&rig.client, &small.address()), []);
    rig.client.remove_node(&small.address())?;
    rig.machines.push(small);
    rig.finish();
    Ok(())
}
