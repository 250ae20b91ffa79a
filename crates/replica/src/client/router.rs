//! How a client's calls reach the nodes: its connections and their thread, and the search for a
//! group's leader, which goes on until one answers.
//!
//! A call is sent only to a node that has shown that it leads. However slow that is, the call is
//! sent again only if the connection breaks, the node says so, or another shows that it leads.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::{Instant, sleep, timeout_at};

use super::cluster_address::ClusterAddress;
use crate::error::{Error, ErrorKind, Result};
use crate::model::limits::encoded_size;
use crate::model::{Address, GroupId, ReplicaId, Routes};
use crate::wire::calls::Position;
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
}

impl Drop for Link {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// When a node has not answered for this long, others are asked as well.
pub(super) const PATIENCE: Duration = Duration::from_millis(250);
const BETWEEN_ROUNDS: Duration = Duration::from_millis(20);
/// The slowest link on which a call's time does not run out while it is being sent.
const BYTES_PER_EXTRA_MILLISECOND: u64 = 100;

#[derive(Debug)]
pub(crate) struct Router {
    routes: Mutex<Routes>,
    leaders: Mutex<HashMap<GroupId, Leader>>,
}

/// A node can have several names, so only the replica tells two leaders apart.
#[derive(Clone, Debug)]
struct Leader {
    node: Address,
    replica: ReplicaId,
}

/// What one call has met so far.
pub(super) struct Attempts {
    deadline: Instant,
    /// Whether a node may have acted on the call without our hearing of it.
    pub(super) in_doubt: bool,
    last_failure: String,
}

impl Attempts {
    pub(super) fn new(timeout: Duration) -> Self {
        let deadline = Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()));
        Self { deadline, in_doubt: false, last_failure: "no node answers".into() }
    }
}

impl Router {
    pub(crate) fn new(routes: Routes) -> Self {
        Self { routes: routes.into(), leaders: Mutex::default() }
    }

    pub(super) fn nodes(&self) -> BTreeSet<Address> {
        self.routes.lock().nodes.clone()
    }

    /// The node that was last found to lead.
    pub(super) fn leader_of(&self, group: GroupId) -> Option<Address> {
        self.leaders.lock().get(&group).map(|leader| leader.node.clone())
    }

    pub(super) fn learn(&self, nodes: impl IntoIterator<Item = Address>) {
        self.routes.lock().nodes.extend(nodes);
    }

    pub(super) fn set_routes(&self, routes: Routes) {
        *self.routes.lock() = routes;
    }

    pub(super) async fn ask<C: Call>(
        &self,
        peers: &Peers,
        (group, call): (GroupId, &C),
        attempts: &mut Attempts,
    ) -> Result<C::Reply, Error> {
        let extra = Duration::from_millis(encoded_size(call) / BYTES_PER_EXTRA_MILLISECOND);
        let (mut leader, mut hints) = (self.leaders.lock().get(&group).cloned(), Vec::new());
        while Instant::now() < attempts.deadline {
            let (deadline, last_failure) = (attempts.deadline, &mut attempts.last_failure);
            let Some(asked) = leader.take() else {
                let search = self.find_leader(peers, group, None, &mut hints, last_failure);
                leader = timeout_at(deadline, search).await.ok().transpose()?;
                self.leaders.lock().extend(leader.clone().map(|leader| (group, leader)));
                continue;
            };
            let successor = async {
                sleep(PATIENCE).await;
                self.find_leader(peers, group, Some(&asked), &mut hints, last_failure).await
            };
            let failure = tokio::select! {
                biased;
                reply = timeout_at(deadline + extra, peers.call(&asked.node, call)) => match reply {
                    Ok(Ok(reply)) => return Ok(reply),
                    Ok(Err(failure)) => failure,
                    Err(_) => CallError::lost("it does not answer"),
                },
                Ok(successor) = successor => {
                    self.leaders.lock().insert(group, leader.insert(successor).clone());
                    attempts.in_doubt = true;
                    continue;
                }
            };
            attempts.in_doubt |= matches!(failure, CallError::Lost(_));
            self.note(group, &asked.node, failure, &mut hints, &mut attempts.last_failure)?;
            self.leaders.lock().remove(&group);
            sleep(BETWEEN_ROUNDS).await;
        }
        let why = format_args!(
            "no leader of group {group} has answered in time; {}",
            attempts.last_failure
        );
        Err(ErrorKind::Unavailable.because(why))
    }

    /// Asks round until a node shows that it leads, and gives up on none meanwhile. `busy` is left
    /// out, since it has the call already.
    async fn find_leader(
        &self,
        peers: &Peers,
        group: GroupId,
        busy: Option<&Leader>,
        hints: &mut Vec<Address>,
        last_failure: &mut String,
    ) -> Result<Leader> {
        let ask =
            |node: Address| async move { (peers.call(&node, &Position { group }).await, node) };
        let (mut answers, mut silent) =
            (FuturesUnordered::new(), BTreeSet::from_iter(busy.map(|it| it.node.clone())));
        let mut asked = silent.clone();
        loop {
            let next = self.another(group, hints, &asked);
            let pause = if next.is_some() { PATIENCE } else { BETWEEN_ROUNDS };
            match next {
                Some(node) => {
                    asked.insert(node.clone());
                    silent.insert(node.clone());
                    answers.push(ask(node));
                }
                None => asked.clone_from(&silent),
            }
            let (answer, node) = tokio::select! {
                Some(answered) = answers.next() => answered,
                () = sleep(pause) => continue,
            };
            let failure = match answer.map(|entry| entry.leader_id.node_id) {
                Ok(replica) if busy.is_some_and(|it| it.replica == replica) => continue,
                Ok(replica) => return Ok(Leader { node, replica }),
                Err(failure) => failure,
            };
            silent.remove(&node);
            self.note(group, &node, failure, hints, last_failure)?;
            if busy.is_some_and(|it| hints.last() == Some(&it.node)) {
                sleep(PATIENCE / 2).await;
            }
        }
    }

    /// Fails if no other node would do better. Else `hints` become those to ask next, the best last.
    fn note(
        &self,
        group: GroupId,
        node: &Address,
        failure: CallError,
        hints: &mut Vec<Address>,
        last_failure: &mut String,
    ) -> Result<()> {
        *last_failure = format!("node {node}: {failure}");
        match failure {
            CallError::Refused(error) if error.kind() != ErrorKind::WrongCluster => {
                return Err(error);
            }
            CallError::Elsewhere { leader, mut others } => {
                fastrand::shuffle(&mut others);
                *hints = others.into_iter().chain(leader).collect();
                self.learn(hints.iter().cloned());
                self.routes.lock().groups.insert(group, hints.clone());
            }
            _ => {}
        }
        Ok(())
    }

    /// The nodes that have a replica of the group come before the rest.
    fn another(
        &self,
        group: GroupId,
        hints: &[Address],
        asked: &BTreeSet<Address>,
    ) -> Option<Address> {
        let (routes, is_new) = (self.routes.lock(), |node: &&Address| !asked.contains(node));
        let replica = || routes.groups.get(&group)?.iter().rfind(is_new);
        let any = || fastrand::choice(Vec::from_iter(routes.nodes.difference(asked)));
        hints.iter().rfind(is_new).or_else(replica).or_else(any).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_groups_replicas_are_asked_before_the_other_nodes() {
        let node = |port: u16| port.to_string().parse::<Address>().unwrap();
        let (group, replicas) = (GroupId::from(1), [7, 42, 99].map(node));
        let (nodes, groups) = ((1..=100).map(node).collect(), [(group, replicas.to_vec())].into());
        let (router, mut asked) = (Router::new(Routes { nodes, groups }), BTreeSet::new());
        while let Some(next) = router.another(group, &[], &asked) {
            assert_eq!(replicas.contains(&next), asked.len() < replicas.len());
            asked.insert(next);
        }
        assert_eq!(asked.len(), 100);
    }
}
