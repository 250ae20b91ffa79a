//! Three nodes are killed, paused and cut off under five clients. `ROUNDS` and `SEED` set how.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use bluestore::{Query, Transaction};
use bluestore_replica::Client;
use fastrand::Rng;
use nix::sys::signal::Signal;
use porcupine_rs::CheckResult;

use crate::fleet::{Process, cluster_of, wait_for};
use crate::history::{self, Access, History, REGISTERS, User, collection};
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

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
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

/// Two users only read, so that they stay with a leader that the others have left.
fn use_registers(mut user: User, nth: u64, mut rng: Rng, is_over: &AtomicBool) -> History {
    for value in (nth << 32..).skip(1).take_while(|_| !is_over.load(SeqCst)) {
        let register = rng.usize(..REGISTERS);
        match if nth < 2 { 0 } else { rng.u8(..4) } {
            0 => user.read(register),
            1 => user.swap(register, value),
            _ => user.write(register, value),
        }
        sleep(Duration::from_millis(rng.u64(..8)));
    }
    (0..REGISTERS).for_each(|register| user.read(register));
    user.history
}

fn check_receipts(client: &Client, history: &History) -> usize {
    let made = history.iter().filter_map(|call| match call.op {
        (register, Access::Write(new) | Access::Swap { new, is_made: true, .. }) => {
            Some((register, new))
        }
        _ => None,
    });
    let mut found = BTreeSet::new();
    for register in 0..REGISTERS {
        let receipts = Query::all().starting_at("receipt-1").before("register");
        for name in receipts.items_from(|query| client.list(&collection(register), query)) {
            found.insert((
                register,
                String::from_utf8(name.unwrap()).unwrap()[8..].parse().unwrap(),
            ));
        }
    }
    let made: BTreeSet<_> = made.collect();
    assert_eq!(made.symmetric_difference(&found).next(), None, "lost, or never acknowledged");
    found.len()
}

/// A stopped node's states, by group. What an election changes is left out.
fn states(sandbox: &Sandbox, node: &Process<'_>) -> BTreeMap<String, Vec<impl PartialEq + use<>>> {
    let store = sandbox.mount(&node.name);
    let states = store.collections().unwrap().into_iter().filter_map(|state| {
        let group = state.strip_prefix("state-")?.split_once('-')?.0.to_owned();
        let names = Query::all().items(|query| store.list(&state, query)).flatten();
        let objects = names.filter(|name| name != b"/history").map(|name| {
            let mut attributes = store.attr_list(&state, &name, &Query::all()).unwrap().items;
            attributes.retain(|(key, _)| key != b"applied" && key != b"hash");
            let omap = store.omap_list(&state, &name, &Query::all()).unwrap();
            (store.read(&state, &name, 0, u64::MAX).unwrap(), attributes, omap, name)
        });
        Some((group, objects.collect()))
    });
    states.collect()
}

#[test]
fn the_history_is_linearizable_and_the_replicas_end_identical() {
    let (rounds, mut rng) = (number("ROUNDS", 10), Rng::with_seed(number("SEED", 1)));
    let (sandbox, network) = (Sandbox::empty(), Arc::new(Network::default()));
    let mut nodes = [(); 3].map(|()| Process::new(&sandbox, "2G", SETTINGS));
    (0..3).for_each(|node| network.set_process(node, nodes[node].id()));
    let cluster = cluster_of([0, 1, 2].map(|node| network.attach(node, nodes[node].address)));
    sandbox.ok(format!("cluster init {cluster} --groups {GROUPS}"));
    let connect =
        || Client::connect(&cluster.parse().unwrap()).unwrap().timeout(Duration::from_secs(120));
    let (client, epoch, is_over) = (connect(), Instant::now(), &AtomicBool::new(false));
    for register in 0..REGISTERS {
        client
            .commit(
                &collection(register),
                history::setting(Transaction::new().create_collection(), 0),
            )
            .unwrap();
    }

    let mut tally = BTreeMap::<Fault, u32>::new();
    let history: History = thread::scope(|scope| {
        let users = [0, 1, 2, 3, 4].map(|nth| {
            let (user, rng) = (User::new(connect(), epoch), rng.fork());
            scope.spawn(move || use_registers(user, nth, rng, is_over))
        });
        let disturb = || {
            use Fault::*;
            for fault in [Isolate, Kill, Pause, KillAll, CutOneLink]
                .into_iter()
                .cycle()
                .take(rounds as usize)
            {
                // A leader, so that the fault matters and its links are busy.
                let mut leader = None;
                wait_for("a leader", || {
                    let status = client.status();
                    let leads = &status.groups[1 + rng.usize(..usize::from(GROUPS))].leader;
                    leader = status.nodes.iter().position(|it| Some(&it.address) == leads.as_ref());
                    leader.is_some()
                });
                inflict(
                    fault,
                    leader.unwrap(),
                    Duration::from_millis(rng.u64(300..2500)),
                    &mut nodes,
                    &network,
                );
                *tally.entry(fault).or_default() += 1;
                sleep(Duration::from_millis(rng.u64(..1000)));
            }
        };
        let disturbed = scope.spawn(disturb).join();
        is_over.store(true, SeqCst);
        disturbed.unwrap();
        users.into_iter().flat_map(|user| user.join().unwrap()).collect()
    });

    assert_eq!(history::check(&history), CheckResult::Ok);
    assert_eq!(history::check(&history::with_a_stale_read(&history)), CheckResult::Illegal);
    let commits = check_receipts(&client, &history);
    wait_for("the replicas to be level", || {
        let status = client.status();
        let is_level = |all: &[_]| {
            all.windows(2)
                .all(|two: &[bluestore_replica::ReplicaStatus]| two[0].applied == two[1].applied)
        };
        status.is_healthy() && status.groups.iter().all(|group| is_level(&group.replicas))
    });
    nodes.iter_mut().for_each(Process::stop);
    nodes.iter().for_each(|node| drop(sandbox.ok(format!("fsck {} --deep", node.name))));
    let [first, second, third] = nodes.each_ref().map(|node| states(&sandbox, node));
    assert!(first.len() == usize::from(GROUPS) + 1 && first == second && first == third);
    println!("{tally:?}: {} calls, and {commits} commits among them", history.len());
}
