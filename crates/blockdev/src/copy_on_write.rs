//! A device that reads from another, and keeps its own writes in memory.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{AlignedBuf, BlockDevice, Completion, Geometry, IoContext, Request, Result};

/// Looks like a writable copy of a device, which itself is only ever read.
///
/// What is written stays in memory until this is dropped, and no flush makes it durable.
///
/// ```
/// use std::sync::Arc;
///
/// use bluestore_blockdev::sim::SimDevice;
/// use bluestore_blockdev::{BlockDevice, CopyOnWriteDevice, IoContext};
///
/// let original = Arc::new(SimDevice::new(1 << 20, 1));
/// let mut io = IoContext::new();
/// io.write(0, vec![7; 4096].into());
/// CopyOnWriteDevice::new(original.clone()).run(io)?;
/// assert_eq!(original.peek(0, 1)?, [0]);
/// # Ok::<(), bluestore_blockdev::Error>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("CopyOnWriteDevice({:?})", self.geometry())]
pub struct CopyOnWriteDevice {
    original: Arc<dyn BlockDevice>,
    /// The sectors that have been written, by offset.
    written: Mutex<BTreeMap<u64, Bytes>>,
}

/// For each read of a context, the written sectors that it covers, by their offsets within it.
struct Patches(Vec<Vec<(usize, Bytes)>>);

impl CopyOnWriteDevice {
    /// Starts with the contents of `original`, which nobody may change from here on.
    pub fn new(original: Arc<dyn BlockDevice>) -> Self {
        Self { original, written: Mutex::default() }
    }

    /// Does the writes of `io`, and returns the reads that are left for the original.
    fn absorb(&self, io: IoContext) -> Result<(IoContext, Patches)> {
        let geometry = self.geometry();
        let (mut reads, mut patches) = (IoContext::new(), Vec::new());
        let mut written = self.written.lock();
        for request in io.into_requests(geometry)? {
            let range = request.range();
            match request {
                Request::Read { offset, .. } => {
                    reads.forward(&request, offset);
                    let patch =
                        |(at, sector): (&u64, &Bytes)| ((at - offset) as usize, sector.clone());
                    patches.push(written.range(range).map(patch).collect());
                }
                Request::Write { data, .. } => {
                    let size = geometry.sector_size as usize;
                    let sectors = data.iter().flat_map(|buffer| buffer.chunks(size));
                    written.extend(range.step_by(size).zip(sectors.map(Bytes::copy_from_slice)));
                }
            }
        }
        Ok((reads, Patches(patches)))
    }
}

impl Patches {
    fn apply(self, mut buffers: Vec<AlignedBuf>) -> Vec<AlignedBuf> {
        for (buffer, sectors) in buffers.iter_mut().zip(self.0) {
            for (at, sector) in sectors {
                buffer[at..][..sector.len()].copy_from_slice(&sector);
            }
        }
        buffers
    }
}

impl BlockDevice for CopyOnWriteDevice {
    fn geometry(&self) -> Geometry {
        self.original.geometry()
    }

    // Even with nothing to read, the original is asked, so that `done` runs on its thread.
    fn submit(&self, io: IoContext, done: Completion) {
        let (reads, patches) = match self.absorb(io) {
            Ok((reads, patches)) => (reads, Ok(patches)),
            Err(refusal) => (IoContext::new(), Err(refusal)),
        };
        let finish = move |read: Result<_>| done(patches.and_then(|it| Ok(it.apply(read?))));
        self.original.submit(reads, Box::new(finish));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let (reads, patches) = self.absorb(io)?;
        Ok(patches.apply(self.original.run(reads)?))
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, _: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.original.submit(IoContext::new(), Box::new(|_| done()));
    }
}
