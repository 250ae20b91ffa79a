//! Nodes that start on an older copy of their store, and replicas that come to differ.

use std::thread::sleep;
use std::time::Duration;

use bluestore::{Bytes, Query, Store};
use bluestore_replica::ErrorKind::Invalid;
use bluestore_replica::{Client, ReplicaProblem};
use rstest::rstest;

use crate::refusals::refused;
use crate::rig::*;

fn put(rig: &Rig, value: &'static str) -> Result {
    Ok(rig.client.commit(C, txn().write("o", 0, value))?)
}

/// With `o` set to "old", and the first machine leading.
fn rig(log_size: Option<u64>) -> Result<Rig> {
    let rig = Rig::with(1, |config| config.log_size = log_size);
    put(&rig, "old")?;
    rig.lead_from(0);
    rig.settle();
    Ok(rig)
}

fn hasty(rig: &Rig) -> Result<Client> {
    Ok(Client::connect(&address_of(&rig.machines))?.timeout(Duration::from_secs(2)))
}

fn wait_for(rig: &Rig, machine: usize, problem: ReplicaProblem) {
    eventually(&format!("{problem:?}"), || {
        let (status, node) = (rig.client.status(), rig.machines[machine].address());
        let mut replicas = status.groups[1].replicas.iter();
        replicas.any(|it| it.node == node && it.problem == Some(problem)) && !status.is_healthy()
    });
}

fn ledger(machine: &Machine) -> Bytes {
    machine.store().attr_get("node", "ledger", "ledger").unwrap().unwrap()
}

/// Makes a replica as it was before its first entry.
pub(crate) fn make_empty(store: &Store, state: &str, log: &str) -> Result {
    for (collection, objects) in [(state, &["/state", "/collections"][..]), (log, &["log"])] {
        let mut emptying = txn();
        store.list(collection, &Query::all())?.items.iter().for_each(|it| _ = emptying.remove(it));
        objects.iter().for_each(|name| _ = emptying.create(name));
        store.commit(collection, &emptying)?;
    }
    Ok(())
}

/// Until `witness` has seen a later point of every other node than there is now.
pub(crate) fn let_watch(witness: &Machine) {
    for _ in 0..4 {
        let before = ledger(witness);
        eventually("a tick", || ledger(witness) != before);
    }
}

#[rstest]
fn one_that_a_peer_has_seen_later_has_no_vote_until_it_is_refilled(
    #[values(false, true)] is_copied_in_service: bool,
) -> Result {
    let mut rig = rig(None)?;
    if !is_copied_in_service {
        rig.machines[1].stop();
    }
    let copy = rig.machines[1].copy();
    if !is_copied_in_service {
        rig.machines[1].start();
    }
    let_watch(&rig.machines[2]);
    rig.machines[2].stop();
    put(&rig, "new")?;
    rig.machines[..2].iter_mut().for_each(Machine::stop);

    rig.machines[1] = copy;
    rig.machines[1..].iter_mut().for_each(Machine::start);
    wait_for(&rig, 1, ReplicaProblem::RolledBack);
    // It remembers that, although its witness has moved on.
    let_watch(&rig.machines[2]);
    rig.machines[1].stop();
    rig.machines[1].start();
    let error = hasty(&rig)?.read(C, "o", 0, 3).unwrap_err();
    assert!(
        matches!(error.kind(), bluestore::ErrorKind::Unavailable(why) if why.contains("no leader"))
    );

    rig.machines[0].start();
    rig.settle();
    rig.machines[0].stop();
    assert_eq!(rig.client.read(C, "o", 0, 3)?, "new");
    rig.machines[0].start();
    rig.finish();
    Ok(())
}

#[rstest]
fn one_that_returns_to_a_working_group_is_refilled(
    #[values(None, Some(16 * KIB))] log_size: Option<u64>,
) -> Result {
    let mut rig = rig(log_size)?;
    let copy = rig.machines[1].copy();
    (0..8).try_for_each(|nth| rig.client.commit(C, txn().write("p", 0, noise(nth, 32 * KIB))))?;
    rig.settle();
    let_watch(&rig.machines[0]);
    rig.machines[1].stop();
    rig.machines[1] = copy.started();
    rig.finish();
    Ok(())
}

#[test]
fn one_that_was_still_empty_in_the_copy_waits_for_all_once_it_knows_them() -> Result {
    let mut rig = rig(None)?;
    let copy = rig.machines[1].copy();
    let [state, log] = ["state-1", "log-1"].map(|it| rig.machines[1].collections(it).remove(0));
    make_empty(&copy.mount(), &state, &log)?;
    let_watch(&rig.machines[0]);
    let (client, [leader, rest @ ..]) = (hasty(&rig)?, &mut rig.machines[..]) else { panic!() };
    rest.iter_mut().for_each(Machine::stop);
    // This travels together with the entry that makes the replica a voter.
    assert!(client.commit(C, txn().write("o", 0, "odd")).is_err());
    let leaders_state = leader.collections("state-1").remove(0);

    rig.machines[1] = copy.started();
    let entries = || rig.machines[1].store().omap_list(&log, "log", &Query::all()).unwrap().items;
    eventually("an entry", || !entries().is_empty());
    let_watch(&rig.machines[1]);
    assert!(client.commit(C, &txn()).is_err());
    assert_eq!(rig.machines[0].store().read(&leaders_state, "c/o", 0, 3)?, "old");
    rig.machines[2].start();
    put(&rig, "new")?;
    rig.finish();
    Ok(())
}

#[test]
fn one_that_has_forgotten_its_own_lead_is_refilled() -> Result {
    let mut rig = rig(None)?;
    let copy = rig.machines[1].copy();
    rig.lead_from(1);
    put(&rig, "new")?;
    let_watch(&rig.machines[0]);
    rig.machines[1].stop();
    rig.machines[1] = copy.started();
    rig.settle();
    rig.lead_from(1);
    assert_eq!(rig.client.read(C, "o", 0, 3)?, "new");
    rig.finish();
    Ok(())
}

#[test]
fn nodes_restored_from_copies_of_different_ages_go_on_from_the_newest() -> Result {
    let mut rig = rig(None)?;
    let copies = [(2, "one"), (0, "two"), (1, "new")].map(|(machine, value)| {
        put(&rig, value).unwrap();
        rig.settle();
        let_watch(&rig.machines[machine]);
        (machine, rig.machines[machine].copy())
    });
    rig.machines.iter_mut().for_each(Machine::stop);
    // The newest first, so that the other two cannot go on without it.
    for (machine, copy) in copies.into_iter().rev() {
        rig.machines[machine] = copy.started();
    }
    assert_eq!(rig.client.read(C, "o", 0, 3)?, "new");
    rig.finish();
    Ok(())
}

#[test]
fn one_that_nobody_has_seen_later_still_waits_for_a_longer_log_that_it_can_reach() -> Result {
    let mut rig = rig(None)?;
    rig.machines[2].stop();
    let copy = rig.machines[1].copy();
    put(&rig, "new")?;
    rig.machines.iter_mut().for_each(Machine::stop);
    copy_collection(&rig.machines[1].mount(), &copy.mount(), "node");
    rig.machines[1] = copy;
    // The two that lack the commit campaign first.
    for (machine, heartbeat) in rig.machines.iter_mut().zip([500, 200, 200]) {
        machine.config.heartbeat = Duration::from_millis(heartbeat);
        machine.start();
    }
    assert_eq!(rig.client.read(C, "o", 0, 3)?, "new");
    rig.finish();
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Plain,
    /// The leader can only send a copy of its state.
    LogsAreCut,
    /// The witness has the commit only in its log.
    Unapplied,
    UnappliedAndCulpritDown,
    UnappliedAndCulpritRemoved,
}

#[rstest]
fn if_the_only_witness_returns_late_both_histories_are_kept(
    #[values(
        Case::Plain,
        Case::LogsAreCut,
        Case::Unapplied,
        Case::UnappliedAndCulpritDown,
        Case::UnappliedAndCulpritRemoved
    )]
    case: Case,
) -> Result {
    let is_unapplied = !matches!(case, Case::Plain | Case::LogsAreCut);
    let mut rig = rig((case == Case::LogsAreCut).then_some(16 * KIB))?;
    rig.machines[2].stop();
    let (copy, before) = (rig.machines[1].copy(), rig.machines[0].copy());
    put(&rig, "new")?;
    let_watch(&rig.machines[0]);
    let [state, log] = ["state-1", "log-1"].map(|it| rig.machines[0].collections(it).remove(0));
    rig.machines[..2].iter_mut().for_each(Machine::stop);
    if is_unapplied {
        copy_collection(&before.mount(), &rig.machines[0].mount(), &state);
    }
    let history = |machine: &Machine| [&state, &log].map(|name| content(&machine.mount(), name));
    let [own_state, own_log] = history(&rig.machines[0]);

    rig.machines[1] = copy;
    rig.machines[1..].iter_mut().for_each(Machine::start);
    put(&rig, "odd")?;
    (0..8).try_for_each(|nth| rig.client.commit(C, txn().write("p", 0, noise(nth, 32 * KIB))))?;
    let_watch(&rig.machines[2]);
    if case == Case::UnappliedAndCulpritRemoved {
        let successor = Machine::new(128 * MIB).started();
        rig.client.add_node(&successor.address())?;
        rig.client.remove_node(&rig.machines[1].address())?;
        rig.machines[1] = successor;
        let_watch(&rig.machines[2]);
    }
    if case == Case::UnappliedAndCulpritDown {
        rig.machines[1].stop();
        rig.machines[0].start();
        sleep(Duration::from_secs(2));
        rig.machines[1].start();
    } else {
        rig.machines[0].start();
    }
    wait_for(&rig, 0, ReplicaProblem::Diverged);
    assert_eq!(rig.client.read(C, "o", 0, 3)?, "odd");

    let address = rig.machines[0].address();
    // That needs an answer from every voter, so the witness must not stop before.
    eventually("the culprit is refilled in every group", || {
        let status = rig.client.status();
        let mut replicas = status.groups.iter().flat_map(|group| &group.replicas);
        replicas.all(|it| it.node == address || it.problem.is_none())
    });
    refused(rig.client.remove_node(&address), Invalid, "has diverged");
    rig.machines[0].stop();
    rig.client.remove_node(&address)?;
    rig.machines[0].start();
    refused(rig.client.add_node(&address), Invalid, "has diverged");
    rig.machines[0].stop();
    assert!(history(&rig.machines[0]) == [own_state, own_log]);
    let applied = if is_unapplied { "old" } else { "new" };
    assert_eq!(rig.machines[0].mount().read(&state, "c/o", 0, 3)?, applied);

    rig.machines[0] = rig.machines[0].blank().started();
    rig.client.add_node(&address)?;
    rig.finish();
    Ok(())
}

/// The witness has the commit only in its log, and cannot hear of the fork from the culprit.
#[rstest]
fn a_witness_that_was_replaced_meanwhile_keeps_its_log(
    #[values(false, true)] is_culprit_removed: bool,
) -> Result {
    let mut rig = rig(None)?;
    let_watch(&rig.machines[0]);
    rig.machines[2].stop();
    let (copy, before) = (rig.machines[1].copy(), rig.machines[0].copy());
    put(&rig, "new")?;
    let_watch(&rig.machines[0]);
    let [state, log] = ["state-1", "log-1"].map(|it| rig.machines[0].collections(it).remove(0));
    rig.machines[..2].iter_mut().for_each(Machine::stop);
    copy_collection(&before.mount(), &rig.machines[0].mount(), &state);
    let own_log = content(&rig.machines[0].mount(), &log);

    rig.machines[1] = copy;
    rig.machines[1..].iter_mut().for_each(Machine::start);
    put(&rig, "odd")?;
    for leaving in 0..=usize::from(is_culprit_removed) {
        rig.machines.push(Machine::new(128 * MIB).started());
        rig.client.add_node(&rig.machines.last().unwrap().address())?;
        rig.client.remove_node(&rig.machines[leaving].address())?;
    }
    rig.machines[2..].iter().for_each(let_watch);
    if !is_culprit_removed {
        rig.machines[1].stop();
    }

    rig.machines[0].start();
    let witness = rig.machines[0].address();
    // This has it drop the replicas that it may.
    drop(rig.client.remove_node(&witness));
    refused(rig.client.add_node(&witness), Invalid, "has diverged");
    rig.machines[0].stop();
    assert!(content(&rig.machines[0].mount(), &log) == own_log);
    Ok(())
}

#[test]
fn an_entry_that_was_never_committed_keeps_no_replaced_replica_from_being_dropped() -> Result {
    let mut rig = rig(None)?;
    rig.machines.iter().for_each(let_watch);
    let client = hasty(&rig)?;
    client.commit(C, &txn())?;
    rig.machines[1..].iter_mut().for_each(Machine::stop);
    assert!(client.commit(C, txn().write("o", 0, "odd")).is_err());
    rig.machines[0].stop();
    rig.machines[1..].iter_mut().for_each(Machine::start);
    for leaving in [0, 1] {
        rig.machines.push(Machine::new(128 * MIB).started());
        rig.client.add_node(&rig.machines.last().unwrap().address())?;
        rig.client.remove_node(&rig.machines[leaving].address())?;
    }
    rig.machines[2..].iter().for_each(let_watch);

    rig.machines[0].start();
    rig.client.remove_node(&rig.machines[0].address())?;
    assert_eq!(rig.machines[0].collections(""), ["node"]);
    Ok(())
}

/// Gives one entry another outcome on `machine`, and returns the name of its state.
fn make_odd(rig: &Rig, machine: usize) -> Result<String> {
    let state = rig.machines[machine].collections("state-1").remove(0);
    rig.machines[machine].store().commit(&state, txn().create("c/p"))?;
    assert_eq!(rig.client.commit(C, txn().create("p")).is_err(), machine == 0);
    wait_for(rig, machine, ReplicaProblem::Diverged);
    Ok(state)
}

#[test]
fn a_leader_with_another_outcome_is_replaced() -> Result {
    let rig = rig(None)?;
    make_odd(&rig, 0)?;
    put(&rig, "new")?;
    assert_ne!(rig.leader(), 0);
    Ok(())
}

#[test]
fn a_replica_with_another_outcome_shows_by_its_hash_and_takes_no_more() -> Result {
    let mut rig = rig(None)?;
    let state = make_odd(&rig, 2)?;
    let replicas = rig.client.status().groups.remove(1).replicas;
    assert!(replicas[0].hash.is_some() && replicas[0].hash != replicas[2].hash);

    let log = rig.machines[2].collections("log-1").remove(0);
    let history = |rig: &Rig| [&state, &log].map(|name| content(rig.machines[2].store(), name));
    let before = history(&rig);
    let is_kept = |rig: &Rig| {
        let_watch(&rig.machines[2]);
        wait_for(rig, 2, ReplicaProblem::Diverged);
        history(rig) == before
    };
    rig.client.move_leader(rig.group(), &rig.machines[2].address())?;
    assert!(is_kept(&rig), "when it is offered the lead");
    put(&rig, "new")?;
    rig.lead_from(1 - rig.leader());
    assert!(is_kept(&rig), "under a new leader");
    rig.machines[2].stop();
    rig.machines[2].start();
    assert!(is_kept(&rig), "after a restart");
    Ok(())
}

/// A node that took itself for rolled back would wait for the third, which stays off.
#[test]
fn a_power_cut_is_no_rollback() -> Result {
    let (mut rig, mut rng) = (rig(None)?, fastrand::Rng::with_seed(1));
    rig.machines[2].stop();
    for round in 0..8 {
        let victim = &mut rig.machines[round % 2];
        // The cut hits one of the ledger's commits, after the other node has seen the ones before.
        victim.device.power().cut_after(rng.u64(1..12));
        eventually("the cut", || !victim.device.power().is_on());
        sleep(Duration::from_millis(300));
        victim.restart_after_cut(rng.u64(..));
        put(&rig, "new")?;
    }
    rig.machines[2].start();
    rig.finish();
    Ok(())
}

#[test]
fn one_whose_peers_have_all_been_replaced_since_finds_the_new_ones() -> Result {
    let mut rig = rig(None)?;
    let copy = rig.machines[0].copy();
    for old in [1, 2] {
        rig.machines.push(Machine::new(128 * MIB).started());
        rig.client.add_node(&rig.machines.last().unwrap().address())?;
        rig.client.remove_node(&rig.machines[old].address())?;
    }
    rig.machines.drain(1..3);
    put(&rig, "new")?;
    let_watch(&rig.machines[1]);
    rig.machines[0].stop();
    rig.machines[0] = copy.started();
    rig.finish();
    Ok(())
}
