//! Slow links and disks, with the default settings.

use std::sync::mpsc::{self, RecvTimeoutError::Timeout};
use std::thread;
use std::time::Duration;

use crate::proxy::Proxied;
use crate::rig::*;

/// Each flush takes so long, until the result is dropped.
fn slow_down(machine: &Machine, flush: Duration) -> impl Sized + use<> {
    let (hold, (guard, ended)) = (machine.device.hold_flushes(), mpsc::channel::<()>());
    thread::spawn(move || {
        while ended.recv_timeout(Duration::from_millis(2)) == Err(Timeout) {
            if hold.held() > 0 {
                thread::sleep(flush);
                hold.let_through();
            }
        }
    });
    guard
}

#[test]
fn a_leader_is_elected_and_serves_over_long_links_and_slow_disks() -> Result {
    let mut cluster = Proxied::new(|_, _| {})?;
    cluster.lead_from(0);
    cluster.proxies.iter().for_each(|proxy| proxy.link().delay = Duration::from_millis(55));
    let Rig { machines, client } = &mut cluster.rig;
    let slow = [1, 2].map(|nth| slow_down(&machines[nth], Duration::from_millis(200)));
    client.commit(C, txn().write("before", 0, "old"))?;

    machines[0].stop();
    for nth in 0..3 {
        client.commit(C, txn().write("after", 0, noise(nth, 100 * KIB)))?;
        assert_eq!(client.read(C, "after", 0, MIB)?, noise(nth, 100 * KIB));
    }
    assert_eq!(client.read(C, "before", 0, 9)?, "old");
    machines[0].start();
    cluster.rig.settle();
    drop(slow);
    cluster.rig.finish();
    Ok(())
}

#[test]
fn a_large_commit_crosses_a_narrow_link_once_and_heartbeats_get_past_it() -> Result {
    const SIZE: u64 = 20 * MIB;
    let cluster = Proxied::new(|_, config| config.log_size = Some(2 * SIZE))?;
    cluster.rig.settle();
    cluster.proxies.iter().for_each(|proxy| proxy.link().bytes_per_second = Some(20_000_000 / 8));
    // Only the load of this machine can cause an election, and with that a second try.
    eventually("a commit that is sent once to each node", || {
        let before = cluster.sum(|link| link.bytes_received);
        cluster.rig.client.commit(C, txn().write("o", 0, noise(1, SIZE))).unwrap();
        cluster.rig.settle();
        cluster.sum(|link| link.bytes_received) - before < 3 * SIZE + SIZE / 4
    });
    assert_eq!(cluster.rig.client.read(C, "o", 0, SIZE)?, noise(1, SIZE));
    Ok(())
}

#[test]
fn a_leader_whose_disk_hangs_makes_way() -> Result {
    let rig = Rig::new();
    let old = rig.leader();
    let hang = rig.machines[old].device.hold_flushes();
    eventually("another leader", || rig.leader() != old);
    rig.client.commit(C, txn().write("o", 0, noise(1, MIB)))?;
    drop(hang);
    rig.finish();
    Ok(())
}
