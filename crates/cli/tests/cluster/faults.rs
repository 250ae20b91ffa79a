//! Three nodes are killed, paused and cut off under five clients. `ROUNDS` and `SEED` set how.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::checks::{check_replicas, check_users_during, connect, number};
use crate::fleet::{Process, cluster_of, wait_for};
use crate::network::Network;
use crate::sandbox::Sandbox;

const GROUPS: u16 = 3;

/// The logs are so short that a node which was away is often filled from a snapshot.
const SETTINGS: &str = "heartbeat_ms = 50\nlog_size = '64k'\noptions.cache_size = '64M'";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    KillAll,
    Pause,
    Isolate,
    CutOneLink,
}

fn inflict(
    fault: Fault,
    victim: usize,
    time: Duration,
    nodes: &mut [Process<'_>],
    network: &Network,
) {
    let others = [1, 2].map(|step| (victim + step) % 3);
    let killed = match fault {
        Fault::Kill => victim..victim + 1,
        Fault::KillAll => 0..3,
        _ => 0..0,
    };
    killed.clone().for_each(|node| nodes[node].signal(Signal::SIGKILL));
    match fault {
        Fault::Pause => nodes[victim].signal(Signal::SIGSTOP),
        Fault::Isolate => others.iter().for_each(|&other| network.cut(victim, other)),
        Fault::CutOneLink => network.cut(victim, others[0]),
        Fault::Kill | Fault::KillAll => {}
    }
    sleep(time);
    let held_back = network.heal();
    assert_eq!(held_back > 0, matches!(fault, Fault::Isolate | Fault::CutOneLink), "{fault:?}");
    if fault == Fault::Pause {
        nodes[victim].signal(Signal::SIGCONT);
    }
    for node in killed {
        nodes[node].wait();
        nodes[node].start();
        network.set_process(node, nodes[node].id());
    }
}

#[test]
fn the_history_is_linearizable_and_the_replicas_end_identical() {
    let (rounds, mut rng) = (number("ROUNDS", 10), Rng::with_seed(number("SEED", 1)));
    let (sandbox, network) = (Sandbox::empty(), Arc::new(Network::default()));
    let mut nodes = [(); 3].map(|()| Process::new(&sandbox, "2G", SETTINGS));
    (0..3).for_each(|node| network.set_process(node, nodes[node].id()));
    let cluster = cluster_of([0, 1, 2].map(|node| network.attach(node, nodes[node].address)));
    sandbox.ok(format!("cluster init {cluster} --groups {GROUPS}"));
    let client = connect(&cluster);
    let mut tally = BTreeMap::<Fault, u32>::new();
    let summary = check_users_during(&cluster, Duration::from_millis(8), rng.fork(), || {
        use Fault::*;
        let faults = [Isolate, Kill, Pause, KillAll, CutOneLink];
        for fault in faults.into_iter().cycle().take(rounds as usize) {
            // A leader, so that the fault matters and its links are busy.
            let mut leader = None;
            wait_for("a leader", || {
                let status = client.status();
                let leads = &status.groups[1 + rng.usize(..usize::from(GROUPS))].leader;
                leader = status.nodes.iter().position(|it| Some(&it.address) == leads.as_ref());
                leader.is_some()
            });
            let time = Duration::from_millis(rng.u64(300..2500));
            inflict(fault, leader.unwrap(), time, &mut nodes, &network);
            *tally.entry(fault).or_default() += 1;
            sleep(Duration::from_millis(rng.u64(..1000)));
        }
    });
    check_replicas(&sandbox, &client, &mut nodes);
    println!("{tally:?}: {summary}");
}
