//! Nodes that lose power, fall behind, fill up or fail.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use bluestore::blockdev::sim::Fault;
use bluestore::{Condition, Query};
use bluestore_replica::{Client, ErrorKind};

use crate::rig::*;

/// Each commit renames the object to the next number, so one that is lost or repeated fails the next.
fn count_until(client: &Client, name: &str, is_over: &AtomicBool) -> Result<u64> {
    let at = |count: u64| format!("{name}{count}");
    client.commit(C, txn().create(at(0)))?;
    let mut count = 0;
    while !is_over.load(SeqCst) {
        let data = noise(count, 100 << (count % 10));
        client.commit(
            C,
            txn().rename(at(count), at(count + 1)).write(at(count + 1), 0, data.clone()),
        )?;
        count += 1;
        assert_eq!(client.read(C, at(count), 0, data.len() as u64)?, data);
    }
    Ok(count)
}

/// Runs `disturb` beside two writers, and returns how many commits they made.
pub(crate) fn while_counting(client: &Client, disturb: impl FnOnce() -> Result) -> Result<u64> {
    struct End<'a>(&'a AtomicBool);
    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let is_over = &AtomicBool::new(false);
    thread::scope(|scope| {
        let end = End(is_over);
        let writers =
            ["x", "y"].map(|name| scope.spawn(move || count_until(client, name, is_over)));
        eventually("a commit", || {
            !client.list(C, &Query::all().starting_at("y1")).unwrap().items.is_empty()
        });
        disturb()?;
        drop(end);
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    })
}

#[test]
fn power_cuts_of_one_node_or_all_lose_nothing_and_repeat_nothing() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(128 * KIB));
    let (Rig { machines, client }, mut rng) = (&mut rig, fastrand::Rng::with_seed(1));
    let rounds = std::env::var("ROUNDS").map_or(Ok(12), |rounds| rounds.parse())?;
    let commits = while_counting(client, || {
        for round in 0..rounds {
            rng.shuffle(machines);
            let victims = &mut machines[..if round % 2 == 0 { 3 } else { 1 }];
            victims.iter().for_each(|machine| machine.device.power().cut());
            thread::sleep(Duration::from_millis(rng.u64(..300)));
            victims.iter_mut().for_each(|machine| machine.restart_after_cut(rng.u64(..)));
            client.commit(C, &txn())?;
            thread::sleep(Duration::from_millis(rng.u64(..200)));
        }
        Ok(())
    })?;
    assert!(commits > rounds, "{commits}");
    rig.finish();
    Ok(())
}

#[test]
fn logs_stay_short_while_a_node_is_down_and_it_is_then_filled_in_service() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(256 * KIB));
    let Rig { machines, client } = &mut rig;
    client.commit(C, txn().write("gone", 0, noise(1, MIB)))?;
    machines[2].stop();
    client.commit(
        C,
        txn().remove("gone").write("sparse", 5 * MIB, "x").omap_set_header("sparse", "h"),
    )?;
    for nth in 0..200 {
        let name = format!("o{}", nth % 50);
        client.commit(
            C,
            txn().write(&name, 0, noise(nth, 100 * KIB)).omap_set(&name, "k", noise(nth, 9)),
        )?;
    }
    for machine in &machines[..2] {
        eventually("a short log", || machine.store().statfs().unwrap().allocated < 7 * MIB);
    }

    while_counting(client, || {
        machines[2].start();
        let (store, state) = (machines[2].store(), machines[2].state());
        eventually("a refill", || store.exists(&state, "c/sparse").unwrap());
        Ok(())
    })?;
    rig.lead_from(2);
    assert_eq!(rig.client.read(C, "o49", 0, MIB)?, noise(199, 100 * KIB));
    assert_eq!(rig.client.stat(C, "sparse")?.stored, 1);
    rig.finish();
    Ok(())
}

#[test]
fn incarnations_outlast_a_refill_a_restart_and_a_new_leader() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(16 * KIB));
    rig.machines[2].stop();
    rig.client.commit(C, txn().touch("a").touch("b"))?;
    let [a, b] = ["a", "b"].map(|name| rig.client.incarnation(C, name).unwrap());
    (0..20).try_for_each(|nth| rig.client.commit(C, txn().write("a", 0, noise(nth, MIB / 4))))?;
    for machine in &rig.machines[..2] {
        eventually("a short log", || machine.store().statfs().unwrap().allocated < MIB);
    }
    rig.machines[2].start();
    rig.settle();
    rig.machines.iter_mut().for_each(Machine::stop);
    rig.machines.iter_mut().for_each(Machine::start);

    rig.lead_from(2);
    rig.client.commit(C, txn().require("a", Condition::Incarnation(a)).clone_object("a", "b"))?;
    let stale = rig.client.commit(C, txn().require("b", Condition::Incarnation(b)));
    assert_eq!(stale.unwrap_err().kind(), ErrorKind::ConditionFailed);
    let new = rig.client.incarnation(C, "b")?;
    assert!(new != a && new != b);
    rig.lead_from(0);
    assert_eq!(["a", "b"].map(|name| rig.client.incarnation(C, name).unwrap()), [a, new]);
    rig.finish();
    Ok(())
}

#[test]
fn a_leader_whose_disk_fails_stops_and_the_commit_goes_through() -> Result {
    let mut rig = Rig::new();
    let leader = rig.leader();
    rig.machines[leader].device.set_fault_rate(Fault::Write, 1.0);
    rig.client.commit(C, txn().create("o").write("o", 0, noise(1, 64 * KIB)))?;
    assert_eq!(rig.machines[leader].node().wait().unwrap_err().kind(), ErrorKind::Stopped);

    rig.machines[leader].device.clear_faults();
    rig.machines[leader].restart_after_cut(1);
    rig.finish();
    Ok(())
}

#[test]
fn without_a_majority_nothing_is_read_and_a_commit_is_in_doubt() -> Result {
    let mut rig = Rig::new();
    let client = Client::connect(&address_of(&rig.machines))?;
    client.commit(C, txn().touch("o"))?;
    let (client, leader) = (client.timeout(Duration::from_secs(1)), rig.leader());
    [1, 2].iter().for_each(|step| rig.machines[(leader + step) % 3].stop());
    assert_eq!(client.commit(C, txn().remove("o")).unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert!(matches!(
        client.exists(C, "o").unwrap_err().kind(),
        bluestore::ErrorKind::Unavailable(_)
    ));
    assert_eq!(client.status().nodes.iter().filter(|node| node.problem.is_some()).count(), 2);
    Ok(())
}

#[test]
fn a_follower_whose_disk_hangs_does_not_keep_the_log_long() -> Result {
    let rig = Rig::with(1, |config| config.log_size = Some(256 * KIB));
    rig.lead_from(0);
    let hang = rig.machines[2].device.hold_flushes();
    (0..20).try_for_each(|nth| rig.client.commit(C, txn().write("o", 0, noise(nth, MIB))))?;
    eventually("a short log", || rig.machines[0].store().statfs().unwrap().allocated < 4 * MIB);
    // It still answers a client, but it is no working replica.
    eventually("ill health", || rig.client.status().groups[1].working_replicas() < 3);
    drop(hang);
    rig.finish();
    Ok(())
}
