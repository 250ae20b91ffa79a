//! A device in memory that keeps no zeros.

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Sender, channel};
use std::{fmt, thread};

use bluestore_blockdev::{
    ALIGNMENT, AlignedBuf, BlockDevice, Completion, DeviceKind, Geometry, IoContext, Request,
    Result,
};
use parking_lot::Mutex;

type Callback = Box<dyn FnOnce() + Send>;

static ZEROS: [u8; ALIGNMENT] = [0; ALIGNMENT];

/// A device that takes memory only for the sectors that hold something other than zeros.
///
/// Every request ends at once, and nothing fails. A discard zeroes its sectors. For power cuts and
/// faults, use [`SimDevice`](bluestore_blockdev::sim::SimDevice) instead.
pub struct MemoryDevice {
    geometry: Geometry,
    /// By offset.
    sectors: Mutex<BTreeMap<u64, Box<[u8]>>>,
    /// To a thread that ends when this is dropped.
    callbacks: Sender<Callback>,
}

impl MemoryDevice {
    /// A flash device of `size` bytes, rounded down to its sectors of 4096.
    pub fn new(size: u64) -> Self {
        let geometry = Geometry::new(size, ALIGNMENT as u32, DeviceKind::Flash);
        Self::with_geometry(geometry.expect("that is a sector size"))
    }

    /// A device of any sector size and kind.
    ///
    /// # Panics
    /// If the system cannot start a thread.
    pub fn with_geometry(geometry: Geometry) -> Self {
        let (callbacks, queue) = channel::<Callback>();
        // A callback's panic must not strand those behind it.
        let serve = move || queue.iter().for_each(|it| drop(catch_unwind(AssertUnwindSafe(it))));
        let thread = thread::Builder::new().name("blockdev-memory".into()).spawn(serve);
        thread.expect("the system can start a thread");
        Self { geometry, sectors: Mutex::default(), callbacks }
    }

    /// The bytes of the sectors that it keeps.
    pub fn kept_bytes(&self) -> u64 {
        self.sectors.lock().len() as u64 * u64::from(self.geometry.sector_size)
    }

    fn call_back(&self, callback: Callback) {
        self.callbacks.send(callback).expect("the thread lasts as long as its channel");
    }
}

impl BlockDevice for MemoryDevice {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn submit(&self, io: IoContext, done: Completion) {
        let outcome = self.run(io);
        self.call_back(Box::new(|| done(outcome)));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let (size, mut buffers) = (self.geometry.sector_size as usize, Vec::new());
        let mut sectors = self.sectors.lock();
        for request in io.into_requests(self.geometry)? {
            let range = request.range();
            match request {
                Request::Read { offset, len, .. } => {
                    let mut buffer = AlignedBuf::zeroed(len);
                    for (at, sector) in sectors.range(range) {
                        buffer[(at - offset) as usize..][..size].copy_from_slice(sector);
                    }
                    buffers.push(buffer);
                }
                Request::Write { data, .. } => {
                    sectors.extract_if(range.clone(), |_, _| true).for_each(drop);
                    let new = range.step_by(size).zip(data.iter().flat_map(|it| it.chunks(size)));
                    let kept = new.filter(|(_, sector)| **sector != ZEROS[..size]);
                    sectors.extend(kept.map(|(at, sector)| (at, sector.into())));
                }
            }
        }
        Ok(buffers)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Callback) {
        let size = u64::from(self.geometry.sector_size);
        for extent in extents.into_iter().filter(|extent| !extent.is_empty()) {
            let is_inside = |at: &u64, _: &mut _| at + size <= extent.end;
            self.sectors.lock().extract_if(extent.clone(), is_inside).for_each(drop);
        }
        self.call_back(done);
    }
}

impl fmt::Debug for MemoryDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MemoryDevice({:?})", self.geometry)
    }
}
