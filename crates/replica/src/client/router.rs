//! How a client's calls reach the nodes: its connections and their thread, and the search for a
//! group's leader, which goes on until one answers.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::cluster_address::ClusterAddress;
use crate::error::{Error, ErrorKind, Result};
use crate::model::limits::encoded_size;
use crate::model::{Address, GroupId};
use crate::wire::{Call, CallError, Peers, Tls};

#[derive(Debug)]
pub(super) struct Link {
    pub(super) peers: Peers,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Link {
    pub(super) fn new(cluster: &ClusterAddress) -> Result<Self> {
        let tls = cluster.tls.as_ref().map(Tls::from_folder).transpose()?;
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("client")
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| {
            ErrorKind::Unavailable.because(format_args!("the client cannot start: {error}"))
        })?;
        let (peers, handle) = (Peers::new(cluster.name.clone(), tls), runtime.handle().clone());
        Ok(Self { peers, handle, runtime: Some(runtime) })
    }

    /// Unlike tokio's own `block_on`, this may be called on a thread of another runtime.
    pub(super) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        let _context = self.handle.enter();
        pollster::block_on(tokio::task::coop::unconstrained(work))
    }

    /// Asks one node, once. The error names it.
    pub(super) async fn ask<C: Call>(
        &self,
        node: &Address,
        call: &C,
        patience: Duration,
    ) -> Result<C::Reply> {
        let (kind, why) = match timeout(patience, self.peers.call(node, call)).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(CallError::Refused(error))) => (error.kind(), error.to_string()),
            Ok(Err(failure)) => (ErrorKind::Unavailable, failure.to_string()),
            Err(_) => (ErrorKind::Unavailable, format!("no answer in {patience:?}")),
        };
        Err(kind.because(format_args!("node {node}: {why}")))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// How long a node may take before the others are asked. It doubles each time that it does not do.
const TIMEOUT: Duration = Duration::from_secs(1);
const BYTES_PER_EXTRA_MILLISECOND: u64 = 10_000;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Router {
    nodes: Mutex<BTreeSet<Address>>,
    leaders: Mutex<HashMap<GroupId, Address>>,
}

/// What one call has met so far.
pub(super) struct Attempts {
    deadline: Instant,
    /// The nodes that have let the time run out: how often, and when they are worth another try.
    silent: HashMap<Address, (u32, Instant)>,
    /// Whether a node may have acted on the call without our hearing of it.
    pub(super) in_doubt: bool,
    last_failure: String,
}

impl Attempts {
    pub(super) fn new(timeout: Duration) -> Self {
        let deadline = Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()));
        Self { deadline, silent: HashMap::new(), in_doubt: false, last_failure: "no time".into() }
    }
}

impl Router {
    pub(super) fn new(nodes: impl IntoIterator<Item = Address>) -> Self {
        Self { nodes: Mutex::new(nodes.into_iter().collect()), leaders: Mutex::default() }
    }

    pub(super) fn nodes(&self) -> BTreeSet<Address> {
        self.nodes.lock().clone()
    }

    pub(super) fn learn(&self, nodes: impl IntoIterator<Item = Address>) {
        self.nodes.lock().extend(nodes);
    }

    pub(super) async fn ask<C: Call>(
        &self,
        peers: &Peers,
        (group, call): (GroupId, &C),
        attempts: &mut Attempts,
    ) -> Result<C::Reply, Error> {
        let patience =
            TIMEOUT + Duration::from_millis(encoded_size(call) / BYTES_PER_EXTRA_MILLISECOND);
        let (mut tried, mut hint) = (BTreeSet::new(), self.leaders.lock().get(&group).cloned());
        while Instant::now() < attempts.deadline {
            let hinted = hint.take().filter(|node| !tried.contains(node));
            let Some(node) = hinted.or_else(|| self.another(&tried, attempts)) else {
                tried.clear();
                sleep(BETWEEN_ROUNDS).await;
                continue;
            };
            let strikes = attempts.silent.get(&node).map_or(0, |(strikes, _)| *strikes);
            let limit = attempts.deadline.min(Instant::now() + patience * (1 << strikes.min(16)));
            let failure = match timeout_at(limit, peers.call(&node, call)).await {
                Ok(Ok(reply)) => {
                    self.leaders.lock().insert(group, node);
                    return Ok(reply);
                }
                Ok(Err(CallError::Refused(error))) if error.kind() != ErrorKind::WrongCluster => {
                    return Err(error);
                }
                Ok(Err(failure)) => failure,
                Err(_) => {
                    attempts.silent.insert(node.clone(), (strikes + 1, Instant::now() + TIMEOUT));
                    CallError::lost("it does not answer")
                }
            };
            attempts.last_failure = format!("node {node}: {failure}");
            attempts.in_doubt |= matches!(failure, CallError::Lost(_));
            if let CallError::Elsewhere { leader, others } = failure {
                self.learn(others.into_iter().chain(leader.clone()));
                hint = leader;
            }
            self.leaders.lock().remove(&group);
            tried.insert(node);
        }
        let why = format_args!(
            "no leader of group {group} has answered in time; {}",
            attempts.last_failure
        );
        Err(ErrorKind::Unavailable.because(why))
    }

    fn another(&self, tried: &BTreeSet<Address>, attempts: &Attempts) -> Option<Address> {
        let is_resting =
            |node| attempts.silent.get(node).is_some_and(|(_, until)| Instant::now() < *until);
        let nodes = self.nodes.lock();
        let left: Vec<_> = nodes.difference(tried).filter(|&node| !is_resting(node)).collect();
        fastrand::choice(left).cloned()
    }
}
