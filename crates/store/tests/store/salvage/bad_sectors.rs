//! A device of which one part can never be read.

use std::ops::Range;
use std::sync::Arc;

use bluestore::blockdev::sim::{Fault, SimDevice};
use bluestore::blockdev::{BlockDevice, Completion, Geometry, IoContext, Result};

pub(super) struct BadSectors(pub(super) Arc<SimDevice>, pub(super) Range<u64>);

impl BlockDevice for BadSectors {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        let mut ranges = io.requests().iter().map(|request| request.range());
        if ranges.any(|range| range.start < self.1.end && self.1.start < range.end) {
            self.0.fail_next(Fault::Read);
        }
        self.0.submit(io, done);
    }

    fn flush(&self) -> Result<()> {
        self.0.flush()
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.0.discard(extents, done);
    }
}
