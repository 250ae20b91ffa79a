use std::io::{self, BufWriter, Write};
use std::ops::Range;

use super::line::{Call, Line, VERSION};
use crate::{Allocator, Geometry, Request, Result};

/// An allocator that passes each call on to another and logs it, for [`Replay`](crate::Replay).
///
/// The log is text. Numbers are decimal bytes, and an extent is its start and its end.
///
/// ```text
/// bluestore-allocations 2       the format's version
/// device 1048576 4096           size and block size
/// release 0 1048576             first what was free at the start, then each call
/// allocate 8192 max 4096        a length, then any of `unit N`, `max N`, `hint N`,
///                               `for PURPOSE`, `lifetime LIFETIME` and `collection N`
/// got 0 4096                    one line for each extent given
/// got 4096 8192
/// remove 65536 69632            `remove_free`
/// merge 0 4096                  `release_merged`
/// refused release 8192 12288    a call that failed
/// end 9                         the number of lines before this one
/// ```
///
/// The last line is written when the recorder is dropped. If the log cannot be written, the
/// recorder warns through `tracing` and stops logging. Allocation goes on, and the missing last
/// line tells a replay that the log was cut off.
#[derive(derive_more::Debug)]
#[debug("Recorder")]
pub struct Recorder {
    inner: Box<dyn Allocator>,
    log: Log,
}

impl Recorder {
    /// Starts a log in `out`, which need not be buffered, with the free space that `inner` has now.
    pub fn new(inner: Box<dyn Allocator>, out: impl Write + Send + 'static) -> Self {
        let geometry = inner.geometry();
        let mut log =
            Log { out: Some(BufWriter::with_capacity(64 << 10, Box::new(out))), lines: 0 };
        log.write(Line::Header { version: VERSION });
        log.write(Line::Device { size: geometry.size(), block_size: geometry.block_size() });
        for extent in inner.free_extents() {
            log.write(Line::Call(Call::Release(extent)));
        }
        Self { inner, log }
    }
}

impl Allocator for Recorder {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let extents = self.log.call(Call::Allocate(request), self.inner.allocate(request))?;
        for extent in &extents {
            self.log.write(Line::Got(extent.clone()));
        }
        Ok(extents)
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        self.log.call(Call::Release(extent.clone()), self.inner.release(extent))
    }

    fn release_merged(&mut self, extent: Range<u64>) -> Result<()> {
        self.log.call(Call::ReleaseMerged(extent.clone()), self.inner.release_merged(extent))
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.log.call(Call::Remove(extent.clone()), self.inner.remove_free(extent))
    }

    fn free_bytes(&self) -> u64 {
        self.inner.free_bytes()
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.inner.free_extents()
    }

    fn fragmentation(&self) -> f64 {
        self.inner.fragmentation()
    }

    fn memory_bytes(&self) -> u64 {
        self.inner.memory_bytes()
    }
}

type Output = BufWriter<Box<dyn Write + Send>>;

struct Log {
    /// `None` after a failure, so that a log never has a gap.
    out: Option<Output>,
    lines: u64,
}

impl Log {
    fn call<T>(&mut self, call: Call, result: Result<T>) -> Result<T> {
        self.write(if result.is_ok() { Line::Call(call) } else { Line::Refused(call) });
        result
    }

    fn write(&mut self, line: Line) {
        self.attempt(|out| writeln!(out, "{line}"));
        self.lines += 1;
    }

    fn attempt(&mut self, action: impl FnOnce(&mut Output) -> io::Result<()>) {
        if let Some(Err(error)) = self.out.as_mut().map(action) {
            tracing::warn!("the recording of allocations stops here: {error}");
            self.out = None;
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.write(Line::End { lines_before: self.lines });
        self.attempt(Write::flush);
    }
}
