//! What a run with faults must leave: a linearizable history, and identical replicas.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use bluestore::{Query, Transaction};
use bluestore_replica::{Address, Client, GroupStatus, Status};
use fastrand::Rng;
use nix::sys::signal::Signal;
use porcupine_rs::CheckResult;

use crate::fleet::{Process, wait_for};
use crate::history::{self, Access, History, REGISTERS, User, collection};
use crate::sandbox::Sandbox;

pub(crate) fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
}

pub(crate) fn connect(cluster: &str) -> Client {
    Client::connect(&cluster.parse().unwrap()).unwrap().timeout(Duration::from_secs(120))
}

/// Runs `disturb` beside five users, who rest for up to `pause` between calls. Returns a summary.
pub(crate) fn check_users_during(
    cluster: &str,
    pause: Duration,
    mut rng: Rng,
    disturb: impl FnOnce() + Send,
) -> String {
    let (client, epoch, is_over) = (connect(cluster), Instant::now(), &AtomicBool::new(false));
    for register in 0..REGISTERS {
        let mut first = Transaction::new();
        client
            .commit(&collection(register), history::setting(first.create_collection(), 0))
            .unwrap();
    }
    let users = thread::scope(|scope| {
        let users = [0, 1, 2, 3, 4].map(|nth| {
            let (user, rng) = (User::new(connect(cluster), epoch), rng.fork());
            scope.spawn(move || use_registers(user, nth, (rng, pause), is_over))
        });
        let disturbed = scope.spawn(disturb).join();
        is_over.store(true, SeqCst);
        disturbed.unwrap();
        users.map(|user| user.join().unwrap())
    });

    // This client has been idle, and the nodes that it knew may be gone.
    let receipts = receipts(&users[0].client);
    let (mut history, mut refused, mut in_doubt) = (History::new(), 0, 0);
    for user in users {
        (refused, in_doubt) = (refused + user.refused, in_doubt + user.in_doubt.len());
        history.extend(user.history);
        let is_made = |op| written(op).is_some_and(|it| receipts.contains(&it));
        history.extend(user.in_doubt.into_iter().filter(|call| is_made(call.op)));
    }
    let made: BTreeSet<_> = history.iter().filter_map(|call| written(call.op)).collect();
    assert_eq!(made.symmetric_difference(&receipts).next(), None, "lost, or never acknowledged");
    assert_eq!(history::check(&history), CheckResult::Ok);
    assert_eq!(history::check(&history::with_a_stale_read(&history)), CheckResult::Illegal);
    let (calls, commits) = (history.len(), made.len());
    format!("{calls} calls, {commits} commits, {refused} refused for room, {in_doubt} in doubt")
}

/// Two users only read, so that they stay with a leader that the others have left.
fn use_registers(
    mut user: User,
    nth: u64,
    (mut rng, pause): (Rng, Duration),
    is_over: &AtomicBool,
) -> User {
    for value in (nth << 32..).skip(1).take_while(|_| !is_over.load(SeqCst)) {
        let register = rng.usize(..REGISTERS);
        match if nth < 2 { 0 } else { rng.u8(..4) } {
            0 => user.read(register),
            1 => user.swap(register, value),
            _ => user.write(register, value),
        }
        sleep(pause.mul_f64(rng.f64()));
    }
    (0..REGISTERS).for_each(|register| user.read(register));
    user
}

fn written((register, access): (usize, Access)) -> Option<(usize, u64)> {
    match access {
        Access::Write(new) | Access::Swap { new, is_made: true, .. } => Some((register, new)),
        _ => None,
    }
}

fn receipts(client: &Client) -> BTreeSet<(usize, u64)> {
    let mut found = BTreeSet::new();
    for register in 0..REGISTERS {
        let receipts = Query::all().starting_at("receipt-1").before("register");
        for name in receipts.items_from(|query| client.list(&collection(register), query)) {
            let name = String::from_utf8(name.unwrap()).unwrap();
            found.insert((register, name["receipt-".len()..].parse().unwrap()));
        }
    }
    found
}

/// Whether the cluster has so many nodes, and each group just its number of replicas, all working.
pub(crate) fn is_whole(status: &Status, nodes: usize) -> bool {
    let wanted = usize::from(status.shape.replicas);
    status.is_healthy()
        && status.nodes.len() == nodes
        && status.nodes.iter().all(|node| node.replaced_replicas == 0)
        && status.groups[1..].iter().all(|group| group.replicas.len() == wanted)
}

/// The nodes of each group.
pub(crate) fn placement(status: &Status) -> Vec<Vec<Address>> {
    let nodes = |group: &GroupStatus| group.replicas.iter().map(|it| it.node.clone()).collect();
    status.groups.iter().map(nodes).collect()
}

/// Waits until the cluster is whole and at rest, stops it, and compares the nodes' stores.
pub(crate) fn check_replicas(sandbox: &Sandbox, client: &Client, nodes: &mut [Process<'_>]) {
    wait_for("the replicas to be level", || {
        let status = client.status();
        let mut pairs = status.groups.iter().flat_map(|group| group.replicas.windows(2));
        is_whole(&status, nodes.len()) && pairs.all(|two| two[0].applied == two[1].applied)
    });
    nodes.iter().for_each(|node| node.signal(Signal::SIGTERM));
    nodes.iter_mut().for_each(|node| assert!(node.wait().success()));
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for node in nodes {
        sandbox.ok(format!("fsck {} --deep", node.name));
        for (group, objects) in states(sandbox, node) {
            groups.entry(group).or_default().push(objects);
        }
    }
    for group in 1..=client.shape().groups {
        let replicas = &groups[&group];
        assert_eq!(replicas.len(), usize::from(client.shape().replicas), "group {group}");
        assert!(replicas.iter().all(|it| *it == replicas[0]), "group {group} differs");
    }
}

/// The users' objects and collections in a stopped node's states, by group.
fn states(sandbox: &Sandbox, node: &Process<'_>) -> Vec<(u16, Vec<impl PartialEq + use<>>)> {
    let store = sandbox.mount(&node.name);
    let states = store.collections().unwrap().into_iter().filter_map(|state| {
        let group = state.strip_prefix("state-")?.split_once('-')?.0.parse().unwrap();
        let names = Query::all().items(|query| store.list(&state, query)).map(Result::unwrap);
        let names = names.filter(|name| !name.starts_with(b"/") || name == b"/collections");
        let objects = names.map(|name| {
            let attributes = store.attr_list(&state, &name, &Query::all()).unwrap().items;
            let omap = store.omap_list(&state, &name, &Query::all()).unwrap();
            (store.read(&state, &name, 0, u64::MAX).unwrap(), attributes, omap, name)
        });
        Some((group, objects.collect()))
    });
    states.collect()
}
