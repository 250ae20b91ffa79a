//! A snapshot of a cluster: for each group, one that its leader holds for as long as a call lasts.
//!
//! If that node is lost, an object that has not changed since is read from the next leader. An
//! object's version is the index of its last change, so that is easy to tell.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bluestore::{Bytes, Escaped, ObjectRequest, ReadReply, ReadRequest, Readable};
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::handle::Client;
use super::reads::all_collections;
use crate::error::{ErrorKind, Result};
use crate::model::{Address, GroupId, GroupRead, LogIndex, SnapshotId};
use crate::wire::CallError;
use crate::wire::calls::{Position, ReadSnapshot, Report, TakeSnapshot, Target};

/// While a call lasts, its node is asked this often whether it is still there.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const BETWEEN_TRIES: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(super) struct ClusterSnapshot<C> {
    client: C,
    /// The only one that it has, unless it has all.
    collection: Option<String>,
    groups: BTreeMap<GroupId, Held>,
}

#[derive(derive_more::Debug)]
struct Held {
    node: Address,
    replica: Target,
    id: SnapshotId,
    index: LogIndex,
    is_lost: AtomicBool,
    #[debug(skip)]
    _call: Mutex<Box<dyn Any + Send>>,
}

impl<C: Deref<Target = Client>> ClusterSnapshot<C> {
    pub(super) fn take(client: C, collection: Option<&str>) -> Result<Self> {
        let shape = client.shape();
        let groups = shape
            .data_groups()
            .filter(|&it| collection.is_none_or(|name| shape.group_of(name) == it));
        let groups = groups
            .map(|group| Ok((group, client.hold(group, collection)?)))
            .collect::<Result<_>>()?;
        Ok(Self { client, collection: collection.map(str::to_owned), groups })
    }

    /// `None` if the snapshot cannot tell.
    fn ask(&self, held: &Held, request: GroupRead) -> Result<Option<ReadReply>> {
        if held.is_lost.load(Relaxed) {
            return Ok(None);
        }
        let call = ReadSnapshot { to: held.replica, snapshot: held.id, request };
        match self.client.wait_for_node(&held.node, self.client.link.peers.call(&held.node, &call))
        {
            Err(CallError::Refused(error)) => Err(error),
            Err(_) => {
                held.is_lost.store(true, Relaxed);
                Ok(None)
            }
            Ok(reply) => Ok(reply),
        }
    }

    /// Reads the live state, if that gives the same.
    fn read_unchanged(&self, held: &Held, request: ReadRequest) -> bluestore::Result<ReadReply> {
        use ObjectRequest::{Lineage, Placements};
        let objects: Vec<(String, Bytes)> = match request.clone() {
            ReadRequest::Object { request: Lineage | Placements { .. }, .. } => {
                return Err(lost(held));
            }
            ReadRequest::Object { collection, name, .. } => vec![(collection, name)],
            ReadRequest::ChangedRanges { base, object, .. } => vec![base, object],
            _ => return Err(lost(held)),
        };
        let reply = self.client.answer(request);
        for (collection, name) in objects {
            if self
                .client
                .version(&collection, &name)?
                .assigned()
                .is_none_or(|index| index > held.index)
            {
                let changed = bluestore::Error::from(bluestore::ErrorKind::ChangedWhileRead);
                let message = format!("{collection}/{}: {changed}", Escaped::new(&name));
                return Err(changed.with_message(message));
            }
        }
        reply
    }
}

fn lost(held: &Held) -> bluestore::Error {
    let why =
        format_args!("node {} has lost the snapshot, or cannot read it: start again", held.node);
    bluestore::Error::from(bluestore::ErrorKind::ChangedWhileRead).with_message(why)
}

impl<C: Deref<Target = Client> + Debug + Send + Sync> Readable for ClusterSnapshot<C> {
    fn answer(&self, request: ReadRequest) -> bluestore::Result<ReadReply> {
        match (&request, &self.collection) {
            (ReadRequest::Collections, Some(only)) => {
                return Ok(ReadReply::Collections(vec![only.clone()]));
            }
            (ReadRequest::Collections, None) => {
                let ask = |group, request| {
                    self.ask(&self.groups[&group], request)?
                        .ok_or_else(|| lost(&self.groups[&group]))
                };
                return all_collections(self.client.shape(), ask).map(ReadReply::Collections);
            }
            (ReadRequest::Moment, _) => {
                return Ok(self
                    .client
                    .moment(|group| self.groups.get(&group).map(|held| held.index))?);
            }
            _ => {}
        }
        let (group, collections) = self.client.home_of(&request)?;
        if let Some(other) =
            collections.iter().find(|&it| self.collection.as_ref().is_some_and(|only| only != it))
        {
            return Err(ErrorKind::NoSuchCollection
                .because(format_args!("{other}: no such collection"))
                .into());
        }
        let held = &self.groups[&group];
        let reply = self.ask(held, GroupRead::Objects(request.clone()))?;
        reply.map_or_else(|| self.read_unchanged(held, request), Ok)
    }
}

impl Client {
    fn hold(&self, group: GroupId, collection: Option<&str>) -> Result<Held> {
        let (call, start) =
            (TakeSnapshot { group, collection: collection.map(str::to_owned) }, Instant::now());
        let mut failure = CallError::lost("no node is known to lead");
        while start.elapsed() < self.timeout {
            if let Some(node) = self.router.leader_of(group) {
                let open = async {
                    let mut replies = Box::pin(self.link.peers.stream(&node, &call).await?);
                    Ok((replies.next().await.ok_or(CallError::lost("it has hung up"))??, replies))
                };
                failure = match self.wait_for_node(&node, open) {
                    Ok(((replica, id, index), replies)) => {
                        let (is_lost, _call) = (false.into(), Mutex::new(Box::new(replies) as _));
                        return Ok(Held { node, replica, id, index, is_lost, _call });
                    }
                    Err(CallError::Refused(error)) if error.kind() != ErrorKind::WrongCluster => {
                        return Err(error);
                    }
                    Err(failure) => failure,
                };
                std::thread::sleep(BETWEEN_TRIES);
            }
            self.ask_leader(group, &Position { group })?;
        }
        Err(ErrorKind::Unavailable
            .because(format_args!("group {group} has given no snapshot in time: {failure}")))
    }

    /// Gives up when the node no longer answers short calls, which shows much sooner than in a long one.
    fn wait_for_node<T>(
        &self,
        node: &Address,
        work: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, CallError> {
        let silence = async {
            loop {
                sleep(PROBE_INTERVAL).await;
                if let Err(failure) = self.link.peers.call(node, &Report {}).await {
                    return CallError::lost(failure);
                }
            }
        };
        self.link.wait(async {
            tokio::select! {
                biased;
                outcome = work => outcome,
                failure = silence => Err(failure),
            }
        })
    }
}
