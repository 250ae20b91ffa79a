//! A device that counts what a shingled disk would have to rewrite.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bluestore::blockdev::{BlockDevice, Completion, Geometry, IoContext, Request, Result};

const BAND: u64 = 1 << 20;
const OPEN_BANDS: usize = 24;

/// Its tracks overlap, so it can only rewrite whole *bands*. It gathers the writes for a few bands,
/// and to open another it rewrites the one that has been idle longest.
pub(crate) struct Shingled {
    below: Arc<dyn BlockDevice>,
    open: Mutex<VecDeque<u64>>,
    pub(crate) rewrites: AtomicU64,
}

impl Shingled {
    pub(crate) fn on(below: Arc<dyn BlockDevice>) -> Self {
        Self { below, open: Mutex::default(), rewrites: 0.into() }
    }
}

impl BlockDevice for Shingled {
    fn submit(&self, io: IoContext, done: Completion) {
        let writes = io.requests().iter().filter(|it| matches!(it, Request::Write { .. }));
        let bands = |bytes: Range<u64>| bytes.start / BAND..bytes.end.div_ceil(BAND);
        for band in writes.map(Request::range).flat_map(bands) {
            let mut open = self.open.lock().unwrap();
            open.retain(|&other| other != band);
            open.push_back(band);
            if open.len() > OPEN_BANDS {
                open.pop_front();
                self.rewrites.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.below.submit(io, done);
    }

    fn geometry(&self) -> Geometry {
        self.below.geometry()
    }

    fn flush(&self) -> Result<()> {
        self.below.flush()
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.below.discard(extents, done);
    }
}
