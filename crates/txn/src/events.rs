//! How the device and the commit stage tell a kv_finalize thread that a wait is over.

use std::sync::Arc;

use bluestore_sync::channel::{Receiver, Sender, unbounded};

use crate::context::Txc;
use crate::error::Result;
use crate::io::IoOrder;

/// Something has happened that a transaction waited for. A list is all of one sequencer, in order,
/// and never empty.
pub(crate) enum Event {
    /// A transaction's own direct writes ended.
    IoEnded(Txc, Arc<IoOrder>, Result<()>),
    /// These are committed, or the removal of their `L` rows is.
    Committed(Vec<Txc>),
    /// A deferred batch ended.
    BatchEnded(Vec<Txc>, Result<()>),
    /// The extents that these release were discarded.
    Discarded(Vec<Txc>),
    /// A reader left, background work became urgent, or the engine stopped.
    Wake,
}

/// The queue of one kv_finalize thread. The throttles bound it, and sending never blocks.
#[derive(Clone)]
pub(crate) struct Mailbox(Sender<Event>);

impl Mailbox {
    pub(crate) fn new() -> (Self, Receiver<Event>) {
        let (sender, events) = unbounded();
        (Self(sender), events)
    }

    pub(crate) fn send(&self, event: Event) {
        // The thread is gone only if the engine has stopped, and then nothing moves on.
        drop(self.0.send(event));
    }
}
