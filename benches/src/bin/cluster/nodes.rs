//! Nodes as processes. Each is this program again, so it is built as the single store is.

use std::env;
use std::io::{self, BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use bluestore::{MkfsOptions, Options, Store};
use bluestore_replica::{Client, ClusterAddress, Config, Node, Shape};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const NAME: &str = "bench";
const STORE_SIZE: u64 = 16 << 30;
const PREFILLED_SIZE: u64 = 4 << 30;

pub(crate) fn mount(store: &Path) -> Result<Store> {
    if !store.exists() {
        Store::mkfs(store, STORE_SIZE, &MkfsOptions::default())?;
    }
    let mut options = Options::default();
    options.cache_size = 128 << 20;
    Ok(Store::mount(store, &options)?)
}

/// Makes the stores that [`found`] then uses, on files that have no holes for the filesystem to fill.
pub(crate) fn prefill(folder: &Path, count: usize) -> Result<()> {
    let mut options = MkfsOptions::default();
    options.prefill = true;
    let make = |nth: usize| Store::mkfs(folder.join(nth.to_string()), PREFILLED_SIZE, &options);
    Ok((0..count).try_for_each(make)?)
}

/// The other process's part. It ends with its parent.
pub(crate) fn serve(store: &Path, port: u16) -> Result<()> {
    let mut config = Config::new(NAME.parse()?);
    config.listen.set_port(port);
    config.refill_rate = None;
    let node = Node::start(mount(store)?, config)?;
    println!("{}", node.address());
    Ok(io::stdin().read_to_end(&mut Vec::new()).map(drop)?)
}

/// Dropping it is a `kill -9`.
pub(crate) struct Process {
    child: Child,
    store: PathBuf,
    pub(crate) address: SocketAddr,
}

impl Process {
    pub(crate) fn start(store: PathBuf, port: u16) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.arg("--node").arg(&store).arg(format!("--port={port}"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let line = child.stdout.take().and_then(|said| BufReader::new(said).lines().next());
        Ok(Self { child, store, address: line.context("a node has not started")??.parse()? })
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    pub(crate) fn restart(&mut self) -> Result<()> {
        self.child.kill().and(self.child.wait())?;
        *self = Self::start(self.store.clone(), self.address.port())?;
        Ok(())
    }

    pub(crate) fn time_used(&self) -> Result<Duration> {
        bluestore_benches::processor::time_used(self.child.id())
    }

    /// The most memory that it has had, in MiB.
    pub(crate) fn peak_memory(&self) -> Result<f64> {
        Ok(bluestore_benches::memory::peak_bytes(self.child.id())? as f64 / f64::from(1 << 20))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.child.kill(), self.child.wait()));
    }
}

pub(crate) fn found(folder: &Path, count: usize) -> Result<(Vec<Process>, Client)> {
    found_with(folder, count, Shape::default())
}

pub(crate) fn found_with(
    folder: &Path,
    count: usize,
    shape: Shape,
) -> Result<(Vec<Process>, Client)> {
    let nodes = (0..count).map(|nth| Process::start(folder.join(nth.to_string()), 0));
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    let cluster = ClusterAddress::new(NAME.parse()?, nodes.iter().map(|node| node.address));
    Ok((nodes, Client::found(&cluster, shape)?))
}
