//! Seven nodes, each in a network namespace, go through every kind of fault under five clients.
//! Nobody helps, except to start nodes and to supply empty ones. `ROUNDS` and `SEED` set how.
//!
//! A fault that destroys data waits until the cluster is whole, since two at once can cost a group
//! its majority for good. The others come whenever they like, so they hit the healing too.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use bluestore::{Bytes, Query, Transaction};
use bluestore_replica::ConcernKind::{Inconsistent, LostBlocks, SharedDomain};
use bluestore_replica::{Client, Concern, ErrorKind, Status};
use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::checks::{check_replicas, check_users_during, connect, is_whole, number, placement};
use crate::fleet::{Process, init_with_tls, wait_for};
use crate::namespaces::{Hosts, with_hosts};
use crate::sandbox::{Sandbox, noise};

const NODES: usize = 7;
const GROUPS: u16 = 7;
/// The last node is a domain by itself.
const DOMAINS: [&str; NODES] = ["a", "a", "b", "b", "c", "c", "d"];

const HEAL_AFTER: Duration = Duration::from_secs(3);
const SETTINGS: &str =
    "tls = 'tls'\nlog_size = '256k'\nscrub_interval_s = 5\noptions.cache_size = '16M'";

/// Each of these collections has an object that keeps its content, and is where blocks go bad.
const BALLASTS: usize = 12;
const BALLAST_SIZE: usize = 512 << 10;
const BLOCK: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    /// Of one node, two or all.
    Kill,
    Pause,
    /// One node or three are cut off from the rest, or one link is cut.
    Partition,
    SlowLink,
    FullDisk,
    BadBlocks,
    Rollback,
    /// The store is gone, and an empty node is supplied.
    Loss,
    /// The node comes back after it has been replaced.
    LongOutage,
    NewAddress,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [Kill, Pause, Partition, SlowLink, FullDisk, BadBlocks, Rollback, Loss, LongOutage, NewAddress]
};

struct Run<'a> {
    sandbox: &'a Sandbox,
    hosts: &'a Hosts,
    client: Client,
    /// One on each host.
    nodes: Vec<Process<'a>>,
    rng: Rng,
    /// How many nodes have been started or moved. It gives each a port and a name.
    serial: u16,
    spoilt: usize,
}

fn new_node<'a>(
    (sandbox, hosts): (&'a Sandbox, &Hosts),
    host: usize,
    (serial, port): (u16, u16),
    seeds: &[String],
) -> Process<'a> {
    let (name, domain, seconds) = (format!("n{serial}"), DOMAINS[host], HEAL_AFTER.as_secs());
    sandbox.ok(format!("mkfs {name} --size 80M --journal-size 4M"));
    let settings =
        format!("domain = '{domain}'\nheal_after_s = {seconds}\nseeds = {seeds:?}\n{SETTINGS}");
    hosts.on(host, || Process::on_store(sandbox, name, (Hosts::ip(host), port).into(), &settings))
}

fn ballast(nth: usize) -> (String, Bytes) {
    (format!("ballast{nth}"), Bytes::from(noise(BALLAST_SIZE + nth)))
}

impl Run<'_> {
    fn inflict(&mut self, fault: Fault) {
        if matches!(fault, Fault::BadBlocks | Fault::Rollback | Fault::Loss | Fault::LongOutage) {
            self.wait_until("a whole cluster", |status| is_whole(status, NODES));
        }
        let mut order: Vec<_> = (0..NODES).collect();
        self.rng.shuffle(&mut order);
        let (victim, time) = (order[0], Duration::from_millis(self.rng.u64(300..2500)));
        match fault {
            Fault::Kill => {
                let victims = &order[..[1, 2, NODES][self.rng.usize(..3)]];
                victims.iter().for_each(|&node| self.kill(node));
                self.back_up(victim);
                sleep(time);
                victims.iter().for_each(|&node| self.start(node));
            }
            Fault::Pause => {
                self.nodes[victim].signal(Signal::SIGSTOP);
                sleep(time);
                self.nodes[victim].signal(Signal::SIGCONT);
            }
            Fault::Partition => {
                let (split, end) = [(1, NODES), (3, NODES), (1, 2)][self.rng.usize(..3)];
                self.partition(&order[..split], &order[split..end], time);
            }
            Fault::SlowLink => {
                self.hosts.set_rate(victim, Some(self.rng.u64(2_000..20_000))).unwrap();
                let started = Instant::now();
                while started.elapsed() < time {
                    let nth = self.rng.usize(..BALLASTS);
                    self.rewrite_ballast(nth, 0..BALLAST_SIZE / 2);
                }
                self.hosts.set_rate(victim, None).unwrap();
            }
            Fault::FullDisk => self.fill(time / 2),
            Fault::BadBlocks => self.spoil(victim),
            Fault::Rollback => {
                let has_backup = |&&node: &&usize| self.sandbox.path(&self.backup(node)).exists();
                self.roll_back(*order.iter().find(has_backup).unwrap_or(&victim));
            }
            Fault::Loss => self.lose(victim),
            Fault::LongOutage => {
                self.kill(victim);
                self.wait_until("its replacement", |status| is_whole(status, NODES - 1));
                self.start(victim);
            }
            Fault::NewAddress => self.readdress(victim),
        }
        sleep(Duration::from_millis(self.rng.u64(..500)));
    }

    fn check_running(&mut self) {
        for node in &mut self.nodes {
            assert!(!node.has_ended(), "{} has ended by itself", node.name);
        }
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, holds: impl Fn(&Status) -> bool) {
        let started = Instant::now();
        loop {
            let status = self.client.status();
            if holds(&status) {
                return;
            }
            self.check_running();
            let shown = || serde_json::to_string(&status).unwrap();
            assert!(started.elapsed().as_secs() < 180, "gave up waiting for {what}: {}", shown());
            sleep(Duration::from_millis(200));
        }
    }

    fn kill(&mut self, node: usize) {
        self.check_running();
        self.nodes[node].signal(Signal::SIGKILL);
        self.nodes[node].wait();
    }

    fn start(&mut self, node: usize) {
        self.hosts.on(node, || self.nodes[node].start());
    }

    fn partition(&self, some: &[usize], others: &[usize], time: Duration) {
        let links = || some.iter().flat_map(|&one| others.iter().map(move |&other| (one, other)));
        links().for_each(|(one, other)| self.hosts.set_cut(one, other, true));
        assert!(!self.hosts.reaches(some[0], self.nodes[others[0]].address));
        sleep(time);
        links().for_each(|(one, other)| self.hosts.set_cut(one, other, false));
    }

    /// Fills the nodes of one group until they refuse more, and frees the space again.
    fn fill(&mut self, time: Duration) {
        let (collection, mut count) = (ballast(self.rng.usize(..BALLASTS)).0, 0);
        let commit = |change: &Transaction| self.client.commit(&collection, change);
        // The small ones leave no room for the clients.
        for data in [1 << 20, 16 << 10].map(noise).map(Bytes::from) {
            let put = |_| {
                count += 1;
                commit(Transaction::new().write(format!("filler{count}"), 0, data.clone())).err()
            };
            let error = (0..5000).find_map(put).expect("a refusal");
            assert!(error.to_string().contains("is full"), "{error}");
        }
        sleep(time);
        let fillers = Query::all().starting_at("filler").before("o");
        for name in fillers.items_from(|query| self.client.list(&collection, query)) {
            commit(Transaction::new().remove(name.unwrap())).unwrap();
        }
    }

    /// Writes what is there already.
    fn rewrite_ballast(&self, nth: usize, range: std::ops::Range<usize>) {
        let ((collection, data), mut change) = (ballast(nth), Transaction::new());
        change.write("o", range.start as u64, data.slice(range));
        // The space of a filler may not be free yet.
        wait_for("room", || match self.client.commit(&collection, &change) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::OutcomeUnknown) =>
            {
                false
            }
            outcome => outcome.map(|()| true).unwrap(),
        });
    }

    /// Overwrites a block of each ballast that the node has. Some are then read, some written in
    /// part, and the rest are left to the scrub.
    fn spoil(&mut self, node: usize) {
        self.kill(node);
        // Another block each time, or all replicas of one could be lost.
        self.spoilt += 1;
        let (offset, name) = (self.spoilt * 17 * BLOCK % BALLAST_SIZE, &self.nodes[node].name);
        let (store, mut blocks) = (self.sandbox.mount(name), Vec::new());
        for state in store.collections().unwrap().iter().filter(|it| it.starts_with("state-")) {
            for nth in 0..BALLASTS {
                let (object, range) = (format!("ballast{nth}/o"), offset as u64..offset as u64 + 1);
                if store.exists(state, &object).unwrap() {
                    let placement = store.placements(state, &object, range, 1).unwrap().pop();
                    blocks.extend(placement.map(|it| (nth, it.physical[0].start)));
                }
            }
        }
        store.unmount().unwrap();
        let device = File::options().write(true).open(self.sandbox.path(&format!("{name}/block")));
        let device = device.unwrap();
        blocks.iter().for_each(|&(_, at)| device.write_all_at(&noise(BLOCK), at).unwrap());
        device.sync_all().unwrap();
        self.start(node);
        for (nth, _) in blocks {
            match self.rng.u8(..3) {
                0 => self.check_ballast(nth),
                1 => self.rewrite_ballast(nth, offset + 100..offset + 106),
                _ => {}
            }
        }
    }

    fn check_ballast(&self, nth: usize) {
        let (collection, data) = ballast(nth);
        assert!(self.client.read(&collection, "o", 0, u64::MAX).unwrap() == data, "{collection}");
    }

    fn backup(&self, node: usize) -> String {
        format!("{}.backup", self.nodes[node].name)
    }

    /// Copies a stopped node's store, unless there is an older copy.
    fn back_up(&self, node: usize) {
        let [store, backup] =
            [&self.nodes[node].name, &self.backup(node)].map(|it| self.sandbox.path(it));
        if !backup.exists() {
            assert!(Command::new("cp").arg("-a").args([store, backup]).status().unwrap().success());
        }
    }

    fn roll_back(&mut self, node: usize) {
        let [store, backup] =
            [&self.nodes[node].name, &self.backup(node)].map(|it| self.sandbox.path(it));
        if !backup.exists() {
            self.kill(node);
            self.back_up(node);
            self.start(node);
            self.wait_until("a whole cluster", |status| is_whole(status, NODES));
        }
        // So that the others have seen it later than the copy has.
        sleep(Duration::from_millis(1500));
        self.kill(node);
        fs::remove_dir_all(&store).and_then(|()| fs::rename(backup, store)).unwrap();
        self.start(node);
    }

    /// The new node comes at once or after the rebuild, at the same address or another.
    fn lose(&mut self, node: usize) {
        self.kill(node);
        fs::remove_dir_all(self.sandbox.path(&self.nodes[node].name)).unwrap();
        if self.rng.bool() {
            self.wait_until("its replacement", |status| is_whole(status, NODES - 1));
        }
        let new_port = self.new_port();
        let port = if self.rng.bool() { new_port } else { self.nodes[node].address.port() };
        let seeds: Vec<_> = self.nodes.iter().map(|it| it.address.to_string()).collect();
        self.nodes[node] = new_node((self.sandbox, self.hosts), node, (self.serial, port), &seeds);
    }

    fn readdress(&mut self, node: usize) {
        self.kill(node);
        let (old, file) = (self.nodes[node].address, format!("{}.toml", self.nodes[node].name));
        let new = SocketAddr::new(old.ip(), self.new_port());
        let text = String::from_utf8(self.sandbox.read(&file)).unwrap();
        self.sandbox.write(&file, text.replace(&format!("'{old}'"), &format!("'{new}'")));
        self.nodes[node].address = new;
        self.start(node);
    }

    fn new_port(&mut self) -> u16 {
        self.serial += 1;
        7400 + self.serial
    }
}

fn go_through_faults(sandbox: &Sandbox, hosts: &Hosts) {
    let (rounds, mut rng) =
        (number("ROUNDS", FAULTS.len() as u64), Rng::with_seed(number("SEED", 1)));
    let start = |host| new_node((sandbox, hosts), host, (host as u16, 7400), &[]);
    let nodes: Vec<_> = (0..NODES).map(start).collect();
    let cluster = init_with_tls(sandbox, &nodes, GROUPS);
    let (client, serial) = (connect(&cluster), NODES as u16);
    for (collection, data) in (0..BALLASTS).map(ballast) {
        client
            .commit(&collection, Transaction::new().create_collection().write("o", 0, data))
            .unwrap();
    }

    let mut run = Run { sandbox, hosts, client, nodes, rng: rng.fork(), serial, spoilt: 0 };
    let (mut tally, started) = (BTreeMap::<Fault, u32>::new(), Instant::now());
    let summary = check_users_during(&cluster, Duration::from_millis(60), rng.fork(), || {
        let shuffled = std::iter::repeat_n(FAULTS, rounds as usize).flat_map(|mut faults| {
            rng.shuffle(&mut faults);
            faults
        });
        for (round, fault) in (1..=rounds).zip(shuffled) {
            println!("{:5} s: round {round}: {fault:?}", started.elapsed().as_secs());
            run.inflict(fault);
            *tally.entry(fault).or_default() += 1;
        }
        run.wait_until("a whole cluster", |status| is_whole(status, NODES));
    });

    // A pass that was under way may have been past a bad block already, so it takes two.
    let scrubs =
        |status: &Status| Vec::from_iter(status.groups[1..].iter().map(|it| it.last_scrub));
    let mut passes = vec![BTreeSet::new(); GROUPS.into()];
    wait_for("two scrubs of each group", || {
        let ends = passes.iter_mut().zip(scrubs(&run.client.status()));
        ends.for_each(|(seen, end)| seen.extend(end));
        sleep(Duration::from_millis(200));
        passes.iter().all(|seen| seen.len() > 2)
    });
    (0..BALLASTS).for_each(|nth| run.check_ballast(nth));
    // Groups are spread out only after the cluster has been quiet, and are compared after that.
    wait_for("the groups to stay where they are", || {
        let before = placement(&run.client.status());
        sleep(2 * HEAL_AFTER);
        placement(&run.client.status()) == before
    });
    let concerns = run.client.status().health().concerns;
    let is_grave = |it: &Concern| matches!(it.kind, SharedDomain | LostBlocks | Inconsistent);
    assert!(!concerns.iter().any(is_grave), "{concerns:?}");
    check_replicas(sandbox, &run.client, &mut run.nodes);
    println!("{tally:?}: {summary}");
}

#[test]
fn the_history_is_linearizable_and_every_group_ends_whole() {
    with_hosts(NODES, go_through_faults);
}
