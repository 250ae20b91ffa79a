//! Reads that the client has the followers confirm. The command's tests pause processes.

use std::thread;
use std::time::Duration;

use bluestore::ErrorKind::Unavailable;
use bluestore_replica::Client;
use rstest::rstest;

use crate::proxy::Proxied;
use crate::rig::*;

const READS: u64 = 100;

#[test]
fn the_leader_does_not_ask_its_followers_about_each_read() -> Result {
    let cluster = Proxied::new(|_, _| {})?;
    eventually("reads without appends", || {
        let before = cluster.sum(|link| link.appends_received);
        (0..READS).for_each(|_| assert!(!cluster.rig.client.exists(C, "o").unwrap()));
        cluster.sum(|link| link.appends_received) - before < READS / 2
    });
    Ok(())
}

/// By its own clock, the leader has only just heard from them.
#[rstest]
fn no_read_is_answered_without_a_majority(#[values(1, 3)] nodes_at_first_read: usize) -> Result {
    let machine = || {
        let mut machine = Machine::new(128 * MIB);
        machine.config.heartbeat = Duration::from_millis(300);
        machine
    };
    let mut rig = Rig::of((0..nodes_at_first_read).map(|_| machine()), 1);
    let reader = Client::connect(&address_of(&rig.machines))?;
    rig.lead_from(0);
    assert!(!reader.exists(C, "o")?);
    while rig.machines.len() < 3 {
        rig.machines.push(machine().started());
        rig.client.add_node(&rig.machines.last().unwrap().address())?;
    }
    rig.lead_from(0);
    rig.machines[1..].iter_mut().for_each(Machine::stop);
    let error = reader.timeout(Duration::from_secs(1)).exists(C, "o").unwrap_err();
    assert!(matches!(error.kind(), Unavailable(_)), "{error}");
    Ok(())
}

#[test]
fn reads_go_on_without_either_follower() -> Result {
    let mut rig = Rig::new();
    rig.lead_from(0);
    for follower in [1, 2] {
        let reader = Client::connect(&address_of(&rig.machines))?;
        assert!(!reader.exists(C, "o")?);
        rig.machines[follower].stop();
        assert!(!reader.exists(C, "o")?);
        rig.machines[follower].start();
        rig.settle();
    }
    Ok(())
}

#[test]
fn a_read_follows_a_handover() -> Result {
    let rig = Rig::new();
    let reader = Client::connect(&address_of(&rig.machines))?;
    for round in 0..9 {
        rig.client.move_leader(rig.group(), &rig.machines[round % 3].address())?;
        rig.client.commit(C, txn().write("o", 0, round.to_string()))?;
        assert_eq!(reader.read(C, "o", 0, 9)?, round.to_string());
    }
    Ok(())
}

/// The followers elect another long before the leader thinks that they could, as when its clock
/// stands still.
#[test]
fn a_leader_that_is_cut_off_from_hastier_followers_gives_no_stale_read() -> Result {
    let heartbeats = [100, 20, 20].map(Duration::from_millis);
    let cluster = Proxied::new(|nth, config| config.heartbeat = heartbeats[nth])?;
    for round in 0..3 {
        cluster.lead_from(0);
        let (reader, writer) = (cluster.new_client()?, cluster.new_client()?);
        reader.exists(C, "o")?;
        for (proxy, leaders) in cluster.proxies.iter().zip([usize::MAX, 1, 1]) {
            proxy.link().leaders_to_cut_off = leaders;
        }
        thread::sleep(12 * heartbeats[1]);
        writer.commit(C, txn().write("o", 0, round.to_string()))?;
        assert_eq!(reader.read(C, "o", 0, 9)?, round.to_string());
        cluster.proxies.iter().for_each(|proxy| proxy.link().heal());
    }
    Ok(())
}
