use std::io::{self, BufRead, Read};
use std::ops::Range;

use super::line::{Call, Line, VERSION};
use super::relocation::Relocation;
use crate::{Allocator, AllocatorKind, Error, Geometry, Request};

/// Twice the longest line that a recorder writes.
const MAX_LINE: u64 = 256;

/// Makes the calls in a [`Recorder`](crate::Recorder)'s log again, to any allocator.
///
/// That allocator chooses its own places, so each release and hint is translated to where it put
/// the bytes. Calls that were refused are skipped.
///
/// ```
/// use bluestore_allocator::{AllocatorKind, Replay};
///
/// let log = "bluestore-allocations 1\ndevice 65536 4096\nrelease 0 65536\n\
///            allocate 8192\ngot 16384 24576\nrelease 16384 20480\nend 6\n";
/// let replay = Replay::new(log.as_bytes())?;
/// let mut allocator = AllocatorKind::Bitmap.build(replay.geometry());
/// replay.run(allocator.as_mut())?;
/// assert!(allocator.free_extents().eq([0..4096, 8192..65536]));
/// # Ok::<(), bluestore_allocator::ReplayError>(())
/// ```
#[derive(derive_more::Debug)]
#[debug("Replay")]
pub struct Replay<R> {
    lines: Lines<R>,
    /// The free space of the recorded allocator, against which the log is checked.
    recorded: Box<dyn Allocator>,
    relocation: Relocation,
}

/// Why a replay stopped. Lines are numbered from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// Reading failed.
    #[error("cannot read the recording")]
    Io(#[from] io::Error),
    /// The input does not start as a recording does.
    #[error("this is not a recording of allocations")]
    NotARecording,
    /// The recording is in a format that this version does not know.
    #[error("the recording has format {0}, and only formats 1 to {VERSION} are known")]
    Version(u64),
    /// The last line is missing. Every whole call before the cut has been made.
    #[error("the recording is cut off after line {line}")]
    #[non_exhaustive]
    CutOff {
        /// The last whole line.
        line: u64,
    },
    /// A line does not parse, or does not belong where it is.
    #[error("line {line} of the recording is malformed or out of place")]
    #[non_exhaustive]
    Malformed {
        /// Which.
        line: u64,
    },
    /// The recording holds a call that no allocator could have accepted.
    #[error("line {line} of the recording is impossible")]
    #[non_exhaustive]
    Impossible {
        /// Where the call is.
        line: u64,
        /// What is wrong with it.
        #[source]
        cause: Error,
    },
    /// The allocator under test refused a call that the recorded one accepted.
    #[error("the allocator refused the call at line {line} of the recording")]
    #[non_exhaustive]
    Refused {
        /// Where the call is.
        line: u64,
        /// What the allocator said.
        #[source]
        cause: Error,
    },
}

impl<R: BufRead> Replay<R> {
    /// Reads the head of a log.
    pub fn new(input: R) -> Result<Self, ReplayError> {
        let mut lines = Lines { input, text: Vec::new(), number: 0 };
        match lines.next() {
            Ok(Line::Header { version: 1..=VERSION }) => {}
            Ok(Line::Header { version }) => return Err(ReplayError::Version(version)),
            Err(error @ ReplayError::Io(_)) => return Err(error),
            _ => return Err(ReplayError::NotARecording),
        }
        let Line::Device { size, block_size } = lines.next()? else {
            return Err(lines.malformed());
        };
        let geometry = Geometry::new(size, block_size).map_err(|error| lines.impossible(error))?;
        Ok(Self {
            lines,
            recorded: AllocatorKind::Tree.build(geometry),
            relocation: Relocation::default(),
        })
    }

    /// The recorded device.
    pub fn geometry(&self) -> Geometry {
        self.recorded.geometry()
    }

    /// Makes every call to `allocator`, which should have this geometry and nothing free.
    pub fn run(mut self, allocator: &mut dyn Allocator) -> Result<(), ReplayError> {
        loop {
            match self.lines.next()? {
                Line::Call(Call::Allocate(request)) => self.allocate(request, allocator)?,
                Line::Call(Call::Release(extent)) => {
                    self.release(extent, |place| allocator.release(place))?
                }
                Line::Call(Call::ReleaseMerged(extent)) => {
                    self.release(extent, |place| allocator.release_merged(place))?
                }
                Line::Call(Call::Remove(extent)) => self.remove(extent, allocator)?,
                Line::Refused(_) => {}
                Line::End { lines_before } if lines_before == self.lines.number - 1 => {
                    return self.lines.finish();
                }
                _ => return Err(self.lines.malformed()),
            }
        }
    }

    fn allocate(
        &mut self,
        mut request: Request,
        allocator: &mut dyn Allocator,
    ) -> Result<(), ReplayError> {
        let line = self.lines.number;
        self.geometry().check_request(request).map_err(|error| self.lines.impossible(error))?;
        let (mut got, mut missing) = (Vec::new(), request.len);
        while missing > 0 {
            let Line::Got(extent) = self.lines.next()? else { return Err(self.lines.malformed()) };
            self.recorded
                .remove_free(extent.clone())
                .map_err(|error| self.lines.impossible(error))?;
            missing = missing
                .checked_sub(extent.end - extent.start)
                .ok_or_else(|| self.lines.malformed())?;
            got.push(extent);
        }
        request.hint = request.hint.map(|hint| self.relocation.follow(hint));
        let places =
            allocator.allocate(request).map_err(|cause| ReplayError::Refused { line, cause })?;
        self.relocation.insert(&got, places);
        Ok(())
    }

    fn release(
        &mut self,
        extent: Range<u64>,
        release: impl FnMut(Range<u64>) -> Result<(), Error>,
    ) -> Result<(), ReplayError> {
        self.recorded.release(extent.clone()).map_err(|error| self.lines.impossible(error))?;
        let released = self.relocation.remove(extent).into_iter().try_for_each(release);
        released.map_err(|cause| ReplayError::Refused { line: self.lines.number, cause })
    }

    fn remove(
        &mut self,
        extent: Range<u64>,
        allocator: &mut dyn Allocator,
    ) -> Result<(), ReplayError> {
        self.recorded.remove_free(extent.clone()).map_err(|error| self.lines.impossible(error))?;
        // Space that continues an allocation does so here too. This allocator may have given those
        // bytes away, and then as many others will do.
        let (start, len) = (self.relocation.follow(extent.start), extent.end - extent.start);
        let place = start..start + len;
        let places = match allocator.remove_free(place.clone()) {
            Err(Error::NotFree(_) | Error::OutOfRange { .. }) => {
                allocator.allocate(Request::new(len).hint(start))
            }
            removed => removed.map(|()| vec![place]),
        };
        let places =
            places.map_err(|cause| ReplayError::Refused { line: self.lines.number, cause })?;
        self.relocation.insert(&[extent], places);
        Ok(())
    }
}

struct Lines<R> {
    input: R,
    text: Vec<u8>,
    /// The number of the last line read.
    number: u64,
}

impl<R: BufRead> Lines<R> {
    fn next(&mut self) -> Result<Line, ReplayError> {
        self.text.clear();
        let length = self.input.by_ref().take(MAX_LINE).read_until(b'\n', &mut self.text)?;
        if !self.text.ends_with(b"\n") && (length as u64) < MAX_LINE {
            return Err(ReplayError::CutOff { line: self.number });
        }
        self.number += 1;
        let text = self.text.strip_suffix(b"\n").and_then(|text| str::from_utf8(text).ok());
        text.and_then(Line::parse).ok_or_else(|| self.malformed())
    }

    fn finish(&mut self) -> Result<(), ReplayError> {
        if self.input.fill_buf()?.is_empty() {
            Ok(())
        } else {
            Err(ReplayError::Malformed { line: self.number + 1 })
        }
    }

    fn malformed(&self) -> ReplayError {
        ReplayError::Malformed { line: self.number }
    }

    fn impossible(&self, error: Error) -> ReplayError {
        ReplayError::Impossible { line: self.number, cause: error }
    }
}
