//! The I/O that no thread waits for. After [`AsyncIo::close`] none is in flight and none starts,
//! so no write of this engine can land after the next engine has begun.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::{BlockDevice, IoContext};
use bluestore_sync::Mutex;
use bluestore_sync::channel::{Receiver, Sender, unbounded};

use crate::error::{Error, Result};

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
