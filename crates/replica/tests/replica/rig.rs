//! Nodes on loopback, whose power can be cut.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use bluestore::blockdev::sim::SimDevice;
use bluestore::kvstore::MemKv;
use bluestore::{Bytes, Depth, MkfsOptions, Options, Parts, Query, Store, Transaction};
use bluestore_replica::{Address, Client, ClusterAddress, Config, GroupId, Node, Shape};

pub(crate) type Result<T = (), E = anyhow::Error> = std::result::Result<T, E>;

/// The collection that a new cluster has.
pub(crate) const C: &str = "c";
pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;

pub(crate) fn txn() -> Transaction {
    Transaction::new()
}

pub(crate) fn noise(seed: u64, len: u64) -> Bytes {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(120), "never: {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A host of this process's own, so that the port is still free after a restart.
pub(crate) fn new_address() -> SocketAddr {
    static PORT: AtomicU16 = AtomicU16::new(20_000);
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    ([127, high | 0x40, middle, low], PORT.fetch_add(1, Relaxed)).into()
}

pub(crate) struct Machine {
    pub(crate) device: Arc<SimDevice>,
    pub(crate) kv: Arc<MemKv>,
    pub(crate) config: Config,
    running: Option<(Node, Arc<Store>)>,
}

impl Machine {
    /// It has an empty store, and is off.
    pub(crate) fn new(size: u64) -> Self {
        let device = Arc::new(SimDevice::new(size, 1));
        let (kv, power) = (Arc::new(MemKv::new(bluestore::merge_router())), device.power());
        kv.set_hook(
            move |_| if power.is_on() { Ok(()) } else { Err(io::Error::other("no power")) },
        );
        let mut config = Config::new("test".parse().unwrap());
        (config.listen, config.heartbeat) = (new_address(), Duration::from_millis(50));
        let options = MkfsOptions::default();
        Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &options).unwrap();
        Self { device, kv, config, running: None }
    }

    /// One with the same settings and an empty store. It is off.
    pub(crate) fn blank(&self) -> Self {
        Self { config: self.config.clone(), ..Self::new(128 * MIB) }
    }

    /// One with the same settings and objects. If this one is running, its groups must be idle.
    pub(crate) fn copy(&self) -> Self {
        let from = self.running.as_ref().map_or_else(|| self.mount().into(), |it| it.1.clone());
        let copy = self.blank();
        let to = copy.mount();
        from.collections().unwrap().iter().for_each(|name| copy_collection(&from, &to, name));
        copy
    }

    pub(crate) fn mount(&self) -> Store {
        let mut options = Options::default();
        options.cache_size = 0;
        Store::mount_on(Parts::new(self.device.clone(), self.kv.clone()), &options).unwrap()
    }

    pub(crate) fn start(&mut self) {
        let store = Arc::new(self.mount());
        self.running = Some((Node::start(store.clone(), self.config.clone()).unwrap(), store));
    }

    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    pub(crate) fn stop(&mut self) {
        if let Some((node, store)) = self.running.take() {
            drop(node);
            drop(Arc::into_inner(store).expect("a node lets go of its store"));
        }
    }

    /// Ends a [cut](bluestore::blockdev::sim::Power::cut), and loses what was not flushed.
    pub(crate) fn restart_after_cut(&mut self, seed: u64) {
        self.stop();
        self.device.power_cycle();
        self.kv.power_cycle(seed);
        self.start();
    }

    pub(crate) fn address(&self) -> Address {
        self.config.listen.into()
    }

    pub(crate) fn node(&self) -> &Node {
        &self.running.as_ref().unwrap().0
    }

    pub(crate) fn store(&self) -> &Store {
        &self.running.as_ref().unwrap().1
    }

    /// The collection of its replica of group 1.
    pub(crate) fn state(&self) -> String {
        self.collections("state-1").remove(0)
    }

    pub(crate) fn allocated(&self) -> u64 {
        self.store().statfs().unwrap().allocated
    }

    /// The store's collections whose names start so.
    pub(crate) fn collections(&self, prefix: &str) -> Vec<String> {
        self.store()
            .collections()
            .unwrap()
            .into_iter()
            .filter(|it| it.starts_with(prefix))
            .collect()
    }
}

pub(crate) struct Rig {
    pub(crate) machines: Vec<Machine>,
    pub(crate) client: Client,
}

impl Rig {
    /// Three nodes, and one group.
    pub(crate) fn new() -> Self {
        Self::with(1, |_| {})
    }

    pub(crate) fn with(groups: u16, adjust: impl Fn(&mut Config)) -> Self {
        let mut machines = [(); 3].map(|()| Machine::new(128 * MIB));
        machines.iter_mut().for_each(|machine| adjust(&mut machine.config));
        Self::of(machines, groups)
    }

    pub(crate) fn of(machines: impl IntoIterator<Item = Machine>, groups: u16) -> Self {
        let machines: Vec<_> = machines.into_iter().map(Machine::started).collect();
        let mut shape = Shape::default();
        shape.groups = groups;
        let client = Client::found(&address_of(&machines), shape).unwrap();
        client.commit(C, txn().create_collection()).unwrap();
        Self { machines, client: client.timeout(Duration::from_secs(120)) }
    }

    pub(crate) fn group(&self) -> GroupId {
        self.client.shape().group_of(C)
    }

    /// The machine that leads the group of [`C`].
    pub(crate) fn leader(&self) -> usize {
        let mut leader = None;
        eventually("a leader", || {
            let mut groups = self.client.status().groups.into_iter();
            leader = groups.find(|it| it.group == self.group()).unwrap().leader;
            leader.is_some()
        });
        self.machines.iter().position(|it| Some(it.address()) == leader).unwrap()
    }

    pub(crate) fn lead_from(&self, machine: usize) {
        eventually("the new leader", || {
            self.client.move_leader(self.group(), &self.machines[machine].address()).unwrap();
            thread::sleep(Duration::from_millis(50));
            self.leader() == machine
        });
    }

    pub(crate) fn settle(&self) {
        eventually("all replicas level", || {
            let status = self.client.status();
            let wanted = status.nodes.len().min(status.shape.replicas.into());
            status.groups.iter().all(|group| {
                let (all, Some(first)) = (&group.replicas, group.replicas.first()) else {
                    return false;
                };
                group.leader.is_some()
                    && group.working_replicas() >= wanted.max(all.len())
                    && first.hash.is_some()
                    && all.iter().all(|it| (it.applied, &it.hash) == (first.applied, &first.hash))
            })
        });
    }

    /// Waits until the running nodes have cut their logs behind all that has been committed. That is
    /// slow unless the logs are kept short.
    pub(crate) fn shorten_logs(&self) {
        let running = || self.machines.iter().filter(|it| it.running.is_some());
        let keys = |machine: &Machine| {
            let log = machine.collections("log-1").remove(0);
            let rows = machine.store().omap_list(&log, "log", &Query::all().limit(usize::MAX));
            Vec::from_iter(rows.unwrap().items.into_iter().map(|(key, _)| key))
        };
        let last = running().filter_map(|machine| keys(machine).pop()).max();
        eventually("short logs", || {
            self.client.commit(C, txn().write("filler", 0, noise(0, 64 * KIB))).unwrap();
            running().all(|machine| {
                keys(machine).first().is_none_or(|first| Some(first) > last.as_ref())
            })
        });
    }

    /// Checks that all replicas of a group are identical, and that every store is sound.
    pub(crate) fn finish(mut self) {
        self.settle();
        for machine in self.machines.iter().filter(|it| it.running.is_some()) {
            let records = || machine.store().omap_list("node", "directory", &Query::all()).unwrap();
            eventually("no scratch", || {
                machine.collections("state").len() == records().items.len()
            });
        }
        self.machines.iter_mut().for_each(Machine::stop);
        let mut states = BTreeMap::new();
        for machine in &self.machines {
            let mut store = machine.mount();
            assert_eq!(store.fsck(Depth::Deep).unwrap().findings, []);
            for name in store.collections().unwrap() {
                let Some((group, _)) =
                    name.strip_prefix("state-").and_then(|it| it.split_once('-'))
                else {
                    continue;
                };
                let content = content(&store, &name);
                assert!(
                    *states.entry(group.to_owned()).or_insert(content.clone()) == content,
                    "{name} differs"
                );
            }
        }
        assert_eq!(states.len(), usize::from(self.client.shape().groups) + 1);
    }
}

pub(crate) fn address_of(machines: &[Machine]) -> ClusterAddress {
    ClusterAddress::new(machines[0].config.cluster.clone(), machines.iter().map(Machine::address))
}

/// Replaces the collection, if `to` has it.
pub(crate) fn copy_collection(from: &Store, to: &Store, collection: &str) {
    let (mut change, all) = (txn(), Query::all());
    match to.list(collection, &all) {
        Ok(old) => old.items.iter().for_each(|name| _ = change.remove(name)),
        Err(_) => _ = change.create_collection(),
    }
    for name in from.list(collection, &all).unwrap().items {
        change.create(&name).write(&name, 0, from.read(collection, &name, 0, u64::MAX).unwrap());
        for (key, value) in from.attr_list(collection, &name, &all).unwrap().items {
            change.attr_set(&name, key, value);
        }
        for (key, value) in from.omap_list(collection, &name, &all).unwrap().items {
            change.omap_set(&name, key, value);
        }
    }
    to.commit(collection, &change).unwrap();
}

/// All but what an election changes, since there may be one while the nodes stop.
pub(crate) fn content(store: &Store, collection: &str) -> Vec<impl PartialEq + Clone + use<>> {
    let object = |name: Vec<u8>| {
        let attributes = Query::all().items(|query| store.attr_list(collection, &name, query));
        let omap = Query::all().items(|query| store.omap_list(collection, &name, query));
        let mut rows: Vec<_> = attributes.chain(omap).map(Result::unwrap).collect();
        rows.retain(|(key, _)| !matches!(&key[..], b"applied" | b"hash" | b"scrub" | b"vote"));
        let data = store.read(collection, &name, 0, u64::MAX).unwrap();
        let frozen = store.stat(collection, &name).unwrap().frozen;
        (rows, data, frozen, store.omap_get_header(collection, &name).unwrap(), name)
    };
    Query::all()
        .items(|query| store.list(collection, query))
        .map(Result::unwrap)
        .filter(|name| name != b"/history" && !name.starts_with(b"/entry/"))
        .map(object)
        .collect()
}
