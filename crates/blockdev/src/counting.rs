//! A device that counts what is asked of another.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{AlignedBuf, BlockDevice, Completion, Geometry, IoContext, Purpose, Result, Traffic};

/// Passes every call on to another device, and counts it by purpose, whether or not it succeeds.
///
/// ```
/// use std::sync::Arc;
///
/// use bluestore_blockdev::sim::SimDevice;
/// use bluestore_blockdev::{BlockDevice, CountingDevice, IoContext, Purpose};
///
/// let device = CountingDevice::new(Arc::new(SimDevice::new(1 << 20, 1)));
/// let mut io = IoContext::tagged(Purpose::Journal);
/// io.write(0, vec![7; 4096].into());
/// device.run(io)?;
/// device.flush_for(Purpose::Journal)?;
///
/// let journal = device.traffic().of(Purpose::Journal);
/// assert_eq!((journal.bytes_written, journal.flushes), (4096, 1));
/// assert_eq!(device.traffic().total(), journal);
/// # Ok::<(), bluestore_blockdev::Error>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("CountingDevice({:?})", self.geometry())]
pub struct CountingDevice {
    inner: Arc<dyn BlockDevice>,
    traffic: Mutex<Traffic>,
}

impl CountingDevice {
    /// Starts with all counts at zero.
    pub fn new(inner: Arc<dyn BlockDevice>) -> Self {
        Self { inner, traffic: Mutex::default() }
    }

    /// What has been passed on so far.
    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }
}

impl BlockDevice for CountingDevice {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.traffic.lock().count(io.requests());
        self.inner.submit(io, done);
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        self.traffic.lock().count(io.requests());
        self.inner.run(io)
    }

    fn flush(&self) -> Result<()> {
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.traffic.lock().count_flush(purpose);
        self.inner.flush_for(purpose)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        let joined = self.geometry().whole_sectors(extents.clone()).len();
        self.traffic.lock().count_discards(joined);
        self.inner.discard(extents, done);
    }

    fn preallocate(&self, extents: &[Range<u64>]) -> Result<()> {
        self.inner.preallocate(extents)
    }
}
