//! A node is known by its store, wherever it listens.

use bluestore_replica::{Client, ErrorKind, Node};
use rstest::rstest;

use crate::refusals::refused;
use crate::rig::*;
use crate::rollback::{let_watch, make_empty};

fn rig() -> Result<Rig> {
    let rig = Rig::of([(); 4].map(|()| Machine::new(32 * MIB)), 2);
    rig.client.commit(C, txn().write("o", 0, "hello"))?;
    Ok(rig)
}

fn identities(rig: &Rig) -> Vec<Option<String>> {
    let nodes = rig.client.status().nodes;
    let at = |machine: &Machine| nodes.iter().find(|it| it.address == machine.address());
    rig.machines.iter().map(|machine| Some(at(machine)?.id.clone())).collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Move {
    One,
    Swap,
    /// A client knows the new addresses.
    All,
    /// Each node's seed is the first.
    AllWithSeed,
}

#[rstest]
fn nodes_go_on_at_other_addresses(
    #[values(Move::One, Move::Swap, Move::All, Move::AllWithSeed)] how: Move,
) -> Result {
    let mut rig = rig()?;
    let (before, machines) = (identities(&rig), &mut rig.machines);
    machines.iter_mut().for_each(Machine::stop);
    match (how, &mut machines[..]) {
        (Move::One, [first, ..]) => first.config.listen = new_address(),
        (Move::Swap, [first, second, ..]) => std::mem::swap(&mut first.config, &mut second.config),
        (_, all) => all.iter_mut().for_each(|it| it.config.listen = new_address()),
    }
    let (seed, known) = (machines[0].address(), if how == Move::All { 4 } else { 1 });
    if how == Move::AllWithSeed {
        machines.iter_mut().for_each(|it| it.config.seeds = vec![seed.clone()]);
    }
    machines.iter_mut().for_each(Machine::start);
    rig.client = Client::connect(&address_of(&machines[..known]))?;
    eventually("health", || rig.client.status().is_healthy());
    assert_eq!(identities(&rig), before);
    assert_eq!(rig.client.read(C, "o", 0, 9)?, "hello");

    // A new node finds them too, though the groups' members were added at the old addresses.
    rig.machines.push(Machine::new(32 * MIB).started());
    rig.client.add_node(&rig.machines[4].address())?;
    rig.client.remove_node(&rig.machines[0].address())?;
    rig.machines.remove(0);
    rig.finish();
    Ok(())
}

#[test]
fn a_copy_of_a_store_does_not_start_beside_its_original() -> Result {
    let mut rig = rig()?;
    rig.machines[0].stop();
    let mut copy = rig.machines[0].copy();
    rig.machines[0].start();
    copy.config.listen = new_address();
    // It then waits long enough for the original's answer.
    copy.config.heartbeat *= 100;
    let start = Node::start(copy.mount(), copy.config.clone());
    refused(start, ErrorKind::BadConfig, "on a copy of this store");
    rig.finish();
    Ok(())
}

/// Two nodes, and a client who knows them by other names than they do.
fn under_other_names() -> Result<(Rig, bluestore_replica::Client, [bluestore_replica::Address; 2])>
{
    let mut machines = [(); 2].map(|()| Machine::new(32 * MIB));
    for machine in &mut machines {
        machine.config.listen = ([127, 0, 0, 1], 0).into();
        machine.start();
        machine.config.listen = machine.node().address();
    }
    let names = machines
        .each_ref()
        .map(|it| format!("localhost:{}", it.config.listen.port()).parse().unwrap());
    let mut shape = bluestore_replica::Shape::default();
    shape.groups = 1;
    let (client, mut address) =
        (bluestore_replica::Client::found(&address_of(&machines), shape)?, address_of(&machines));
    client.commit(C, txn().create_collection())?;
    address.nodes = names.to_vec();
    Ok((
        Rig { machines: machines.into(), client },
        bluestore_replica::Client::connect(&address)?,
        names,
    ))
}

#[test]
fn a_slow_commit_is_not_sent_again_to_another_name_of_its_leader() -> Result {
    let (rig, client, _) = under_other_names()?;
    client.commit(C, txn().touch("o"))?;
    let replica = || rig.client.status().groups.remove(1).replicas.remove(0);
    rig.settle();
    let before = replica().applied.unwrap();
    let stall = rig.machines[1 - rig.leader()].device.hold_flushes();
    std::thread::scope(|scope| {
        let commit = scope.spawn(|| client.commit(C, txn().remove("o")));
        std::thread::sleep(std::time::Duration::from_millis(1500));
        drop(stall);
        commit.join().unwrap()
    })?;
    rig.settle();
    // An election would add an entry of its own, and a repeat.
    assert!(replica().applied.unwrap() <= before + 3);
    Ok(())
}

#[test]
fn a_node_is_removed_under_any_of_its_names() -> Result {
    let (rig, client, names) = under_other_names()?;
    client.remove_node(&names[1])?;
    assert_eq!(
        Vec::from_iter(rig.client.status().nodes.into_iter().map(|it| it.address)),
        [rig.machines[0].address()]
    );
    Ok(())
}

#[test]
fn a_node_that_has_moved_may_be_rolled_back_to_when_it_was_joining() -> Result {
    let (mut rig, mut new) = (rig()?, Machine::new(32 * MIB).started());
    eventually("its map", || new.store().exists("node", "map").unwrap());
    let first_map = new.store().attr_get("node", "map", "map")?.unwrap();
    rig.client.add_node(&new.address())?;
    rig.settle();
    let [state, log] = ["state-0", "log-0"].map(|it| new.collections(it).remove(0));
    new.stop();
    let mut copy = new.copy();
    copy.mount().commit("node", txn().attr_set("map", "map", first_map))?;
    make_empty(&copy.mount(), &state, &log)?;

    new.config.listen = new_address();
    new.start();
    rig.settle();
    rig.machines.iter().for_each(let_watch);
    new.stop();
    copy.config = new.config.clone();
    rig.machines.push(copy.started());
    eventually("health", || rig.client.status().is_healthy());
    rig.machines.iter().for_each(let_watch);
    assert!(identities(&rig).iter().all(Option::is_some));
    rig.finish();
    Ok(())
}
