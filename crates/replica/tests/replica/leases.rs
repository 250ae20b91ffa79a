//! Reads under a leader's lease. The command's tests pause processes.

use std::thread;
use std::time::Duration;

use rstest::rstest;

use crate::proxy::Proxied;
use crate::rig::*;

const READS: u64 = 100;

#[rstest]
fn reads_ask_the_followers_only_without_a_lease(#[values(true, false)] is_on: bool) -> Result {
    let cluster = Proxied::new(|_, config| config.lease_reads = is_on)?;
    let appends_for_reads = || {
        let before = cluster.sum(|link| link.appends_received);
        (0..READS).for_each(|_| assert!(!cluster.rig.client.exists(C, "o").unwrap()));
        cluster.sum(|link| link.appends_received) - before
    };
    match is_on {
        true => eventually("reads without round trips", || appends_for_reads() < READS / 2),
        false => assert!(appends_for_reads() >= READS),
    }
    Ok(())
}

#[test]
fn a_lease_ends_with_a_handover() -> Result {
    let rig = Rig::new();
    let reader = bluestore_replica::Client::connect(&address_of(&rig.machines))?;
    for round in 0..9 {
        rig.client.move_leader(rig.group(), &rig.machines[round % 3].address())?;
        rig.client.commit(C, txn().write("o", 0, round.to_string()))?;
        assert_eq!(reader.read(C, "o", 0, 9)?, round.to_string());
    }
    Ok(())
}

/// The followers elect another long before a lease by the leader's own heartbeat would end.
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
