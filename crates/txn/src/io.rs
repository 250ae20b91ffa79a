//! The second stage: writes go to the device and end in any order, and each sequencer's
//! transactions are then put back in theirs.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::{BlockDevice, IoContext};
use bluestore_sync::Mutex;
use bluestore_sync::channel::{Receiver, Sender, unbounded};

use crate::context::Txc;
use crate::error::{Error, Result};
use crate::seq::{InOrder, Seq};

/// The I/O outside a group. After [`AsyncIo::close`] none is in flight and none starts,
/// so no write of this engine can land after the next engine has begun.
pub(crate) struct AsyncIo {
    device: Arc<dyn BlockDevice>,
    /// Each I/O in flight holds a clone. `None` once closed.
    in_flight: Mutex<Option<Sender<Infallible>>>,
    /// Ends when the last clone is dropped.
    all_ended: Receiver<Infallible>,
}

impl AsyncIo {
    pub(crate) fn new(device: Arc<dyn BlockDevice>) -> Self {
        let (in_flight, all_ended) = unbounded();
        Self { device, in_flight: Mutex::new(Some(in_flight)), all_ended }
    }

    /// Starts `io`. `ended` runs on the device's thread, so it must not wait for anything.
    pub(crate) fn submit(&self, io: IoContext, ended: impl FnOnce(Result<()>) + Send + 'static) {
        let Some(in_flight) = self.in_flight.lock().clone() else { return };
        let done = |outcome: bluestore_blockdev::Result<_>| {
            ended(outcome.map(drop).map_err(Error::from));
            drop(in_flight);
        };
        self.device.submit(io, Box::new(done));
    }

    /// Does `io` in this thread.
    pub(crate) fn run(&self, io: IoContext) -> Result<()> {
        let _in_flight = self.in_flight.lock().clone().ok_or(Error::Closed)?;
        Ok(self.device.run(io).map(drop)?)
    }

    /// Like [`submit`](Self::submit), for a discard.
    pub(crate) fn discard(&self, extents: Vec<Range<u64>>, ended: impl FnOnce() + Send + 'static) {
        let Some(in_flight) = self.in_flight.lock().clone() else { return };
        let done = || {
            ended();
            drop(in_flight);
        };
        self.device.discard(extents, Box::new(done));
    }

    pub(crate) fn close(&self) {
        self.in_flight.lock().take();
        let Err(_) = self.all_ended.recv();
    }
}

/// Where a transaction whose writes have ended waits for the earlier ones of its sequencer. There
/// is one for each sequencer.
pub(crate) struct IoOrder(Mutex<InOrder<Txc>>);

impl IoOrder {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(InOrder::starting_at(Seq::default().next())))
    }

    /// Takes `txc`, and gives to `next` each transaction whose turn has come. `next` runs under
    /// the lock, so it sees them in order whichever threads call this.
    pub(crate) fn pass(&self, txc: Txc, next: impl FnMut(Txc) -> Result<()>) -> Result<()> {
        let mut waiting = self.0.lock();
        waiting.insert(txc.seq(), txc);
        std::iter::from_fn(|| waiting.pop()).try_for_each(next)
    }
}
