//! Sending replies, many to a system call.

use std::io::IoSlice;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_channel::mpsc::{UnboundedReceiver, UnboundedSender};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use socket2::Socket;

use super::budget::Ticket;
use crate::Stats;
use crate::stream::send_all;
use crate::wire::{Answer, Failure, Framing};

/// Past these, a larger batch saves little and keeps the client waiting.
const BATCH_REPLIES: usize = 64;
const BATCH_BYTES: usize = 128 << 10;

pub(super) type Outcome = Result<Answer, Failure>;
type Ended<'a> = (Ticket<'a>, Outcome);
type Waiting<'a> = BoxFuture<'a, Ended<'a>>;

/// The socket's sending side, which the two threads take turns at.
///
/// Once a send fails, replies are dropped. Changes that the client sent before it left still count.
pub(super) struct Output<'a> {
    socket: Mutex<&'a Socket>,
    framing: Framing,
    stats: &'a Stats,
    is_broken: AtomicBool,
}

impl<'a> Output<'a> {
    pub(super) fn new(socket: &'a Socket, framing: Framing, stats: &'a Stats) -> Self {
        Self { socket: Mutex::new(socket), framing, stats, is_broken: AtomicBool::new(false) }
    }

    /// The loop of the second thread. It ends when the [`Outbox`] is gone and nothing waits.
    pub(super) fn send_when_ready(&self, waiting: UnboundedReceiver<Waiting<'_>>) {
        let batches = waiting.buffer_unordered(usize::MAX).ready_chunks(BATCH_REPLIES);
        futures_executor::block_on_stream(batches).for_each(|batch| self.send(batch));
    }

    fn send<'t>(&self, batch: impl IntoIterator<Item = Ended<'t>>) {
        let encode = |(ticket, outcome): Ended<'t>| {
            self.stats.count(&ticket.request, outcome.is_ok());
            (self.framing.reply(&ticket.request, outcome), ticket)
        };
        let replies: Vec<_> = batch.into_iter().map(encode).collect();
        let parts = replies.iter().flat_map(|(reply, _)| [&reply.head[..], &reply.data[..]]);
        let mut parts: Vec<_> = parts.filter(|part| !part.is_empty()).map(IoSlice::new).collect();
        let socket = self.socket.lock();
        if let Err(error) = send_all(&socket, &mut parts) {
            tracing::debug!(%error, "cannot reply");
            self.is_broken.store(true, Ordering::Relaxed);
            // Nothing may follow half a reply.
            drop(socket.shutdown(Shutdown::Both));
        }
    }
}

/// Where the first thread puts its replies.
pub(super) struct Outbox<'a> {
    output: &'a Output<'a>,
    ready: Vec<Ended<'a>>,
    ready_bytes: usize,
    waiting: UnboundedSender<Waiting<'a>>,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(output: &'a Output<'a>, waiting: UnboundedSender<Waiting<'a>>) -> Self {
        Self { output, ready: Vec::new(), ready_bytes: 0, waiting }
    }

    /// Keeps a reply for the next [`send`](Self::send).
    pub(super) fn put(&mut self, ticket: Ticket<'a>, outcome: Outcome) {
        if let Ok(Answer::Data(data)) = &outcome {
            self.ready_bytes += data.len();
        }
        self.ready.push((ticket, outcome));
    }

    /// Has the reply sent once its outcome is known.
    pub(super) fn put_when_ready(
        &mut self,
        ticket: Ticket<'a>,
        outcome: impl Future<Output = Outcome> + Send + 'a,
    ) {
        let mut outcome = Box::pin(outcome);
        match outcome.as_mut().now_or_never() {
            Some(outcome) => self.put(ticket, outcome),
            None => {
                let ended = outcome.map(|outcome| (ticket, outcome)).boxed();
                self.waiting.unbounded_send(ended).expect("the second thread outlives the outbox");
            }
        }
    }

    pub(super) fn is_broken(&self) -> bool {
        self.output.is_broken.load(Ordering::Relaxed)
    }

    pub(super) fn is_full(&self) -> bool {
        self.ready.len() >= BATCH_REPLIES || self.ready_bytes >= BATCH_BYTES
    }

    pub(super) fn send(&mut self) {
        self.ready_bytes = 0;
        if !self.ready.is_empty() {
            self.output.send(self.ready.drain(..));
        }
    }
}
