//! Many short calls on one gRPC stream. Those that are made together share a packet and a wakeup,
//! and none pays for HTTP headers.
//!
//! A frame from the caller is a call's id, `Some` with its path, and its message. With `None`, it
//! cancels that call. A frame from the node is an id and the reply. Replies come in any order.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::calls::CallError;
use super::codec::{Raw, describe, root_cause};
use crate::model::encode;

pub(super) const PATH: &str = "/bluestore.replica.v3.Node/Exchange";

/// Beyond this, a node takes no more calls from a connection until some have ended.
pub(super) const MAX_CALLS: usize = 4096;

type CallId = u64;

pub(crate) fn frame(head: &impl Serialize, rest: &[u8]) -> Bytes {
    [&encode(head), rest].concat().into()
}

/// The caller's end. Once it is broken, it stays so.
#[derive(Debug)]
pub(super) struct Exchange {
    frames: mpsc::UnboundedSender<Bytes>,
    calls: Arc<Mutex<Calls>>,
}

#[derive(Debug, Default)]
struct Calls {
    last_id: CallId,
    waiting: HashMap<CallId, oneshot::Sender<Bytes>>,
    /// Why the stream has ended.
    failure: Option<String>,
}

/// Dropping it cancels the call, unless that has ended.
struct Waiting<'a>(&'a Exchange, CallId);

impl Exchange {
    /// Calls can be made at once, and wait for the connection.
    pub(super) fn open(grpc: Grpc<Channel>) -> Self {
        let ((frames, to_send), calls) =
            (mpsc::unbounded_channel(), Arc::<Mutex<Calls>>::default());
        let same = calls.clone();
        tokio::spawn(async move {
            let Err(failure) = pass_on_replies(grpc, to_send, &same).await;
            *same.lock() = Calls { failure: Some(failure), ..Calls::default() };
        });
        Self { frames, calls }
    }

    pub(super) fn is_broken(&self) -> bool {
        self.calls.lock().failure.is_some()
    }

    pub(super) async fn call(&self, path: &str, message: &[u8]) -> Result<Bytes, CallError> {
        let (sender, reply) = oneshot::channel();
        let waiting = Waiting(self, self.calls.lock().add(sender));
        drop(self.frames.send(frame(&(waiting.1, Some(path)), message)));
        reply
            .await
            .map_err(|_| CallError::Lost(self.calls.lock().failure.clone().unwrap_or_default()))
    }
}

impl Calls {
    fn add(&mut self, reply: oneshot::Sender<Bytes>) -> CallId {
        self.last_id += 1;
        if self.failure.is_none() {
            self.waiting.insert(self.last_id, reply);
        }
        self.last_id
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Self(exchange, id) = *self;
        if exchange.calls.lock().waiting.remove(&id).is_some() {
            drop(exchange.frames.send(frame(&(id, None::<&str>), &[])));
        }
    }
}

async fn pass_on_replies(
    mut grpc: Grpc<Channel>,
    mut to_send: mpsc::UnboundedReceiver<Bytes>,
    calls: &Mutex<Calls>,
) -> Result<std::convert::Infallible, String> {
    grpc.ready().await.map_err(|error| root_cause(&error))?;
    let frames = Request::new(stream::poll_fn(move |context| to_send.poll_recv(context)));
    let replies = grpc.streaming(frames, PathAndQuery::from_static(PATH), Raw).await;
    let mut replies = replies.map_err(describe)?.into_inner();
    loop {
        let frame = replies.message().await.map_err(describe)?.ok_or("it has hung up")?;
        let (id, reply) =
            postcard::take_from_bytes(&frame).map_err(|_| "its reply is malformed")?;
        let caller = calls.lock().waiting.remove(&id);
        drop(caller.map(|caller| caller.send(frame.slice_ref(reply))));
    }
}

/// The node's end: the reply frames for a stream of frames. `answer` gets each path and message.
/// When the caller hangs up or sends a malformed frame, all its calls are cancelled.
pub(crate) fn answer_all<F>(
    frames: impl Stream<Item = Result<Bytes, Status>> + Unpin,
    answer: impl Fn(&str, Bytes) -> F,
) -> impl Stream<Item = Bytes>
where
    F: Future<Output = Bytes> + Send + 'static,
{
    let start = (frames, answer, JoinSet::new(), HashMap::<CallId, AbortHandle>::new());
    stream::unfold(start, |(mut frames, answer, mut tasks, mut running)| async move {
        loop {
            let next = tokio::select! {
                biased;
                Some(ended) = tasks.join_next() => match ended {
                    Ok((id, reply)) => {
                        running.remove(&id);
                        return Some((reply, (frames, answer, tasks, running)));
                    }
                    Err(error) if error.is_cancelled() => continue,
                    Err(_panic) => return None,
                },
                next = frames.next(), if tasks.len() < MAX_CALLS => next?.ok()?,
            };
            match postcard::take_from_bytes::<(CallId, Option<&str>)>(&next).ok()? {
                ((id, Some(path)), message) => {
                    let reply = answer(path, next.slice_ref(message));
                    running.insert(id, tasks.spawn(async move { (id, frame(&id, &reply.await)) }));
                }
                ((id, None), _) => running.remove(&id).iter().for_each(AbortHandle::abort),
            }
        }
    })
}
