//! Finds a group's leader, and asks again until one answers.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::error::{Error, ErrorKind};
use crate::model::limits::encoded_size;
use crate::model::{Address, GroupId};
use crate::wire::{Call, Miss, Peers};

/// How long a node may take before the others are asked. It doubles each time that it does not do.
const PATIENCE: Duration = Duration::from_secs(1);
const BYTES_PER_EXTRA_MILLISECOND: u64 = 10_000;
const BETWEEN_ROUNDS: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct Router {
    nodes: Mutex<BTreeSet<Address>>,
    leaders: Mutex<HashMap<GroupId, Address>>,
}

/// What one call has met so far.
pub(super) struct Journey {
    deadline: Instant,
    /// The nodes that have let the time run out: how often, and when they are worth another try.
    silent: HashMap<Address, (u32, Instant)>,
    /// Whether a node may have acted on the call without our hearing of it.
    in_doubt: bool,
    last_miss: String,
}

impl Journey {
    pub(super) fn new(timeout: Duration) -> Self {
        let deadline = Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()));
        Self { deadline, silent: HashMap::new(), in_doubt: false, last_miss: "no time".into() }
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.in_doubt
    }

    pub(super) fn doubt(&mut self) {
        self.in_doubt = true;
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
        journey: &mut Journey,
    ) -> Result<C::Reply, Error> {
        let patience =
            PATIENCE + Duration::from_millis(encoded_size(call) / BYTES_PER_EXTRA_MILLISECOND);
        let (mut tried, mut hint) = (BTreeSet::new(), self.leaders.lock().get(&group).cloned());
        while Instant::now() < journey.deadline {
            let hinted = hint.take().filter(|node| !tried.contains(node));
            let Some(node) = hinted.or_else(|| self.another(&tried, journey)) else {
                tried.clear();
                sleep(BETWEEN_ROUNDS).await;
                continue;
            };
            let strikes = journey.silent.get(&node).map_or(0, |(strikes, _)| *strikes);
            let limit = journey.deadline.min(Instant::now() + patience * (1 << strikes.min(16)));
            let miss = match timeout_at(limit, peers.call(&node, call)).await {
                Ok(Ok(reply)) => {
                    self.leaders.lock().insert(group, node);
                    return Ok(reply);
                }
                Ok(Err(Miss::Refused(error))) if error.kind() != ErrorKind::WrongCluster => {
                    return Err(error);
                }
                Ok(Err(miss)) => miss,
                Err(_) => {
                    journey.silent.insert(node.clone(), (strikes + 1, Instant::now() + PATIENCE));
                    Miss::lost("it does not answer")
                }
            };
            journey.last_miss = format!("node {node}: {miss}");
            journey.in_doubt |= matches!(miss, Miss::Lost(_));
            if let Miss::Elsewhere { leader, others } = miss {
                self.learn(others.into_iter().chain(leader.clone()));
                hint = leader;
            }
            self.leaders.lock().remove(&group);
            tried.insert(node);
        }
        let why =
            format_args!("no leader of group {group} has answered in time; {}", journey.last_miss);
        Err(ErrorKind::Unavailable.because(why))
    }

    fn another(&self, tried: &BTreeSet<Address>, journey: &Journey) -> Option<Address> {
        let is_resting =
            |node| journey.silent.get(node).is_some_and(|(_, until)| Instant::now() < *until);
        let nodes = self.nodes.lock();
        let left: Vec<_> = nodes.difference(tried).filter(|&node| !is_resting(node)).collect();
        fastrand::choice(left).cloned()
    }
}
