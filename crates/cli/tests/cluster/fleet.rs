//! Nodes as processes. Dropping one kills it.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;

#[track_caller]
pub(crate) fn wait_for(what: &str, mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

/// No other process uses this host, so a node finds its port free again after a restart.
pub(crate) fn unused_address() -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(21_000);
    let host = std::net::Ipv4Addr::from_bits(0x7f80_0000 | std::process::id());
    (host, NEXT.fetch_add(1, Relaxed)).into()
}

pub(crate) struct Process<'a> {
    sandbox: &'a Sandbox,
    pub(crate) name: String,
    pub(crate) address: SocketAddr,
    child: Option<Child>,
}

impl<'a> Process<'a> {
    /// Makes a store and a file with these further `settings`, and starts a node on them.
    pub(crate) fn new(sandbox: &'a Sandbox, size: &str, settings: &str) -> Self {
        let address = unused_address();
        let name = format!("n{}", address.port());
        sandbox.ok(format!("mkfs {name} --size {size} --journal-size 4M"));
        Self::on_store(sandbox, name, address, settings)
    }

    /// Starts a node on a store that exists.
    pub(crate) fn on_store(
        sandbox: &'a Sandbox,
        name: String,
        address: SocketAddr,
        settings: &str,
    ) -> Self {
        let file = format!("cluster = 'demo'\nstore = '{name}'\nlisten = '{address}'\n{settings}");
        sandbox.write(&format!("{name}.toml"), file);
        let mut process = Self { sandbox, name, address, child: None };
        process.start();
        process
    }

    pub(crate) fn start(&mut self) {
        self.start_with(self.sandbox.command(format!("node {}.toml", self.name)));
    }

    pub(crate) fn start_with(&mut self, mut command: Command) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.sandbox.path(&format!("{}.log", self.name)));
        let before = self.starts();
        self.child = Some(command.stderr(log.unwrap()).spawn().unwrap());
        wait_for("a node's start", || {
            assert_eq!(self.status(), None, "{}", self.said());
            self.starts() > before
        });
    }

    fn starts(&self) -> usize {
        self.said().matches("is listening at").count()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// `None` while it runs.
    pub(crate) fn status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut().unwrap().try_wait().unwrap()
    }

    /// Whether it has ended without being waited for.
    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.is_some() && self.status().is_some()
    }

    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("a node's end", || self.status().is_some());
        self.child.take().unwrap().wait().unwrap()
    }

    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.wait().success(), "{}", self.said());
    }

    /// All that it has written to standard error.
    pub(crate) fn said(&self) -> String {
        fs::read_to_string(self.sandbox.path(&format!("{}.log", self.name))).unwrap()
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        self.child.iter_mut().for_each(|child| drop((child.kill(), child.wait())));
        if std::thread::panicking() {
            eprintln!("{} said:\n{}", self.name, self.said());
        }
    }
}

pub(crate) fn cluster_of(nodes: impl IntoIterator<Item = SocketAddr>) -> String {
    let nodes: Vec<_> = nodes.into_iter().map(|node| node.to_string()).collect();
    format!("cluster://demo@{}", nodes.join(","))
}

/// Founds a cluster with the certificates in the folder `tls`, and gives its address.
pub(crate) fn init_with_tls(sandbox: &Sandbox, nodes: &[Process<'_>], groups: u16) -> String {
    let addresses = cluster_of(nodes.iter().map(|node| node.address));
    sandbox.ok(format!("cluster init {addresses}?tls=tls --groups {groups}"));
    format!("{addresses}?tls={}", sandbox.path("tls").display())
}
