//! A way in for the workspace's fuzzer. It is not part of the API.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bluestore::{Bytes, ReadRequest, Store, WriteRequest};
use futures_util::{StreamExt, stream};
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::{Config, cannot_start, prepare};
use crate::error::Result;
use crate::model::raft::{Entry, LogId, Vote};
use crate::model::{Address, Change, Command, GroupId, GroupRead, Shape, Ticket, decode};
use crate::wire::calls::{self, Credentials, Target};
use crate::wire::{self, Call, CallError, Header, Outgoing, exchange};

const CLUSTER: &str = "fuzz";

/// A call may rightly wait for a replica that does not exist.
const PATIENCE: Duration = Duration::from_millis(200);

/// The frames of a caller who makes these changes and reads, and then other calls.
pub fn sound_frames(changes: Vec<WriteRequest>, reads: Vec<ReadRequest>) -> Result<Vec<Bytes>> {
    fn call<C: Call>(call: C) -> Result<(&'static str, Outgoing)> {
        Ok((C::PATH, Outgoing::new(&Header { name: CLUSTER.parse()?, id: None }, call)?))
    }
    let (group, vote) = (GroupId::from(1), Vote::new_committed(1.into(), 1.into()));
    let (to, id) = (Target { group, replica: 1.into() }, LogId::new(vote.leader_id, 1));
    let ticket = |number| Ticket { session: 1.into(), number, after: 0 };
    let credentials = || Credentials { history: Default::default(), lineages: Default::default() };
    let changes = Vec::from_iter(changes.into_iter().map(change_of));
    let entry = |change| Entry {
        log_id: id,
        payload: EntryPayload::Normal(Command::Change(ticket(0), change)),
    };
    let entries = changes.iter().take(1).cloned().map(entry).collect();
    let request =
        AppendEntriesRequest { vote, prev_log_id: None, entries, leader_commit: Some(id) };

    let commit = |(change, number)| call(calls::Commit { group, ticket: ticket(number), change });
    let read = |it| call(calls::Read { group, request: GroupRead::Objects(it), tenure: None });
    let all = changes.into_iter().zip(0..).map(commit).chain(reads.into_iter().map(read)).chain([
        call(calls::Report {}),
        call(calls::Position { group }),
        call(calls::CallRoll { group }),
        call(calls::Gossip { lineages: Default::default() }),
        call(calls::Append { to, request, credentials: Some(credentials()), digest: None }),
        call(calls::Vote { to, request: VoteRequest::new(vote, None), credentials: credentials() }),
        call(calls::Confirm { to, leader: vote.leader_id }),
        call(calls::Probe { to, kept: Some(id) }),
        call(calls::CopyEntry { to, id }),
        call(calls::HandOver { group, to: to.replica }),
        call(calls::Release { group }),
        call(calls::CheckReplica { replica: to, kept: Some(id) }),
        call(calls::Reshape { group, from: [to.replica].into(), to: Default::default() }),
        call(calls::Locate { nodes: vec![Address::default()] }),
        call(calls::SwapMaps { own: Default::default(), known: [(to.replica, 1)].into() }),
    ]);
    let frame = |(call, id): (Result<(_, Outgoing)>, u64)| {
        call.map(|(path, message)| exchange::frame(&(id, Some(path)), &message.pieces().concat()))
    };
    all.zip(0..).map(frame).collect()
}

fn change_of(request: WriteRequest) -> Change {
    let collection = match &request {
        WriteRequest::Commit { collection, .. } | WriteRequest::StartUpload { collection, .. } => {
            collection
        }
        _ => "c",
    };
    Change { collection: collection.to_owned(), request }
}

/// Founds a cluster of one node, which can reach no other, and has it answer the frames in order.
/// Returns whether it has refused none and found none malformed. Fails if it has stopped.
pub fn answer_frames(store: Store, frames: Vec<Bytes>) -> Result<bool> {
    frames.iter().for_each(|frame| decode_as_replies(frame));
    let config = Config::new(CLUSTER.parse()?);
    let host = prepare(store.into(), config.clone(), config.for_raft()?)?;
    host.node.peers.isolate();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(cannot_start)?.block_on(async {
        let shape = Shape { groups: 1, ..Shape::default() };
        host.found(Address::default(), shape).await.map_err(cannot_start)?;
        let (turn, is_sound) = (Arc::new(Mutex::new(())), Arc::new(AtomicBool::new(true)));
        let answer = |path: &str, message| {
            let replies = wire::answer(host.clone(), path.to_owned(), message);
            let (turn, is_sound) = (turn.clone(), is_sound.clone());
            async move {
                let _turn = turn.lock().await;
                let reply = replies.await.next().await.unwrap_or_default();
                let is_refused = matches!(decode(&reply), Ok(Err::<(), _>(CallError::Refused(_))));
                is_sound.fetch_and(!is_refused, Relaxed);
                reply
            }
        };
        let (count, frames) = (frames.len(), stream::iter(frames).map(Ok).chain(stream::pending()));
        let mut replies = Box::pin(exchange::answer_all(frames, answer));
        for _ in 0..count {
            match timeout(PATIENCE, replies.next()).await {
                Ok(Some(_)) => {}
                Ok(None) => {
                    is_sound.store(false, Relaxed);
                    break;
                }
                Err(_) => break,
            }
        }
        let outcome = host.node.halt.outcome().transpose();
        host.stop().await;
        outcome.map(|_| is_sound.load(Relaxed))
    })
}

fn decode_as_replies(bytes: &[u8]) {
    fn reply<C: Call>(bytes: &[u8]) {
        drop(decode::<Result<C::Reply, CallError>>(bytes));
    }
    reply::<calls::Report>(bytes);
    reply::<calls::Locate>(bytes);
    reply::<calls::SwapMaps>(bytes);
    reply::<calls::Read>(bytes);
    reply::<calls::Commit>(bytes);
    reply::<calls::Append>(bytes);
    reply::<calls::Probe>(bytes);
    reply::<calls::CopyState>(bytes);
    reply::<calls::CopyEntry>(bytes);
}
