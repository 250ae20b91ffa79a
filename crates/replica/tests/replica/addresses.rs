//! A node is known by its store, wherever it listens.

use bluestore_replica::{Client, ErrorKind, Node};
use rstest::rstest;

use crate::refusals::refused;
use crate::rig::*;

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
    refused(start, ErrorKind::Stopped, "on a copy of this store");
    rig.finish();
    Ok(())
}
