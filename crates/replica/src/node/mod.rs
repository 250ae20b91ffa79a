//! A node: one store, the replicas in it, and a socket.

mod admission;
mod batching;
mod config;
mod contact;
mod context;
mod copying;
mod cost;
mod discovery;
mod elections;
mod eligibility;
pub mod fuzzing;
mod healing;
mod held;
mod host;
mod leader;
mod local_map;
mod membership;
mod meter;
mod network;
mod quota;
mod reading;
mod recovery;
mod repair;
mod replica;
mod rollback;
mod scrub;
mod service;
mod snapshots;
#[cfg(test)]
mod tests;
mod upkeep;
mod watchdog;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use bluestore::Store;
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::sync::oneshot;

pub use self::config::Config;
use self::context::{Context, Halt};
use self::host::Host;
use self::rollback::RollbackDetector;
use crate::client::Status;
use crate::error::{Error, ErrorKind, Result};
use crate::pacer::Pacer;
use crate::storage::Directory;
use crate::wire::{self, Listener, Peers};

/// A running node. It has threads of its own, and stops when it is dropped.
///
/// A new node is in no cluster until a [`Client`](crate::Client) founds one with it, or adds it to
/// one, or it joins through its [seeds](Config::seeds). From then on its store says where it belongs.
#[derive(Debug)]
pub struct Node {
    address: SocketAddr,
    halt: Halt,
    status_requests: Sender<StatusRequest>,
    thread: Option<JoinHandle<()>>,
}

type StatusRequest = oneshot::Sender<Option<Status>>;

/// Stops a [`Node`].
#[derive(Clone, Debug)]
pub struct ShutdownHandle(Halt);

impl ShutdownHandle {
    /// Makes the node stop, and returns at once.
    pub fn shut_down(&self) {
        self.0.ask();
    }
}

impl Node {
    /// Starts a node on a store that is empty, or was a node's. Nothing else may write to it.
    pub fn start(store: impl Into<Arc<Store>>, config: Config) -> Result<Self> {
        Self::start_shared(store.into(), config)
    }

    /// Not generic, or each crate that starts a node would compile all of openraft again.
    fn start_shared(store: Arc<Store>, mut config: Config) -> Result<Self> {
        config.check()?;
        let (raft_config, listener) =
            (config.for_raft()?, wire::bind(config.listen, config.tls.clone())?);
        config.listen = listener.address;
        let (status_requests, requests) = channel(1);
        let (host, address) = (prepare(store, config, raft_config)?, listener.address);
        let (halt, (started, has_started)) = (host.node.halt.clone(), mpsc::channel());
        let run = move || {
            let mut runtime = tokio::runtime::Builder::new_multi_thread();
            runtime.worker_threads(network_threads());
            // Dropping it waits for all calls of the store.
            match runtime.thread_name("replica").enable_all().build() {
                Ok(runtime) => runtime.block_on(serve(host, listener, requests, started)),
                Err(error) => drop(started.send(Err(error))),
            }
        };
        let thread = thread::Builder::new().name("node".into()).spawn(run).map_err(cannot_start)?;
        let node = Self { address, halt, status_requests, thread: Some(thread) };
        let started = has_started.recv().map_err(cannot_start)?;
        started.map(|()| node).map_err(|error| error.downcast().unwrap_or_else(cannot_start))
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Asks every node how it is, as [`Client::status`](crate::Client::status) does. `None` if this
    /// one is in no cluster, or has stopped.
    pub fn status(&self) -> Option<Status> {
        let (request, status) = oneshot::channel();
        pollster::block_on(self.status_requests.send(request)).ok()?;
        pollster::block_on(status).ok()?
    }

    /// For another thread to stop it with.
    pub fn shutdown_handle(&self) -> ShutdownHandle {
        ShutdownHandle(self.halt.clone())
    }

    /// Blocks until it is [shut down](ShutdownHandle::shut_down), or has stopped by itself. It does
    /// that when its store is full or failing, since it must not skip an entry.
    pub fn wait(&self) -> Result<()> {
        pollster::block_on(self.halt.wait())
    }
}

impl Drop for Node {
    /// Afterwards it has no handle of the store left.
    fn drop(&mut self) {
        self.halt.ask();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

/// They only pass messages on, since the store's calls have threads of their own. The fewer there
/// are, the fewer messages need one to wake another.
fn network_threads() -> usize {
    thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(4))
}

fn cannot_start(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Stopped.because(format_args!("the node cannot start: {cause}"))
}

fn prepare(store: Arc<Store>, config: Config, raft_config: openraft::Config) -> Result<Arc<Host>> {
    let directory = Directory::open(store)?;
    let charter = directory.charter().map_err(cannot_start)?;
    if let Some(own) = charter.as_ref().map(|it| &it.name).filter(|own| **own != config.cluster) {
        let why = format_args!("the store belongs to the cluster {own}, not to {}", config.cluster);
        return Err(ErrorKind::WrongCluster.because(why));
    }
    directory.sweep().map_err(cannot_start)?;
    let rollbacks = RollbackDetector::open(directory.clone()).map_err(cannot_start)?.into();
    let peers = Peers::new(config.cluster.clone(), config.tls.clone()).into();
    let (raft_config, (halt, promised, watchdog)) = (raft_config.into(), Default::default());
    Ok(Host::new(
        Context {
            refills: tokio::sync::Semaphore::new(copying::PARALLEL_REFILLS),
            refill_pacer: Pacer::new(config.refill_rate),
            scrub_pacer: Pacer::new(config.scrub_rate),
            config,
            raft_config,
            directory,
            writer: Arc::default(),
            peers,
            rollbacks,
            halt,
            promised,
            watchdog,
        },
        charter,
    )
    .into())
}

async fn serve(
    host: Arc<Host>,
    listener: Listener,
    mut requests: Receiver<StatusRequest>,
    started: mpsc::Sender<io::Result<()>>,
) {
    let (halt, outcome) = (&host.node.halt, host.start().await);
    let has_started = outcome.is_ok();
    drop(started.send(outcome));
    if has_started {
        let server = tokio::spawn(listener.serve(host.clone()));
        let tell_status = async {
            while let Some(request) = requests.recv().await {
                drop(request.send(host.status().await));
            }
        };
        tokio::select! {
            _ = halt.wait() => {}
            () = host.gossip() => {}
            Err(twin) = host.discover() => drop(halt.fail(twin)),
            () = host.heal() => {}
            () = tell_status => {}
            why = server => drop(halt.fail(why.unwrap_or_else(|panic| panic.to_string()))),
        }
    }
    host.stop().await;
}
