//! How an operation begins and ends. Steps are counted and faults drawn when it begins; it takes
//! effect when it ends.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;
use nix::errno::Errno;

use super::faults::{Fault, Faults, Supply};
use super::holds::{Holds, Target, Ticket};
use super::medium::{Medium, Moment, Unflushed};
use crate::error::cause;
use crate::{AlignedBuf, Error, Geometry, IoContext, Purpose, Request, Result, Traffic};

/// The simulated hardware. It knows nothing of threads, and never waits.
pub(super) struct Disk {
    pub(super) geometry: Geometry,
    medium: Medium,
    pub(super) supply: Supply,
    pub(super) faults: Faults,
    pub(super) traffic: Traffic,
    /// The sectors that cannot be read until they are written, by number.
    unreadable: BTreeSet<u64>,
    rng: Rng,
    flush_failed: bool,
}

/// A context that has begun.
#[derive(Default)]
pub(super) struct Io {
    reads: Vec<Range<u64>>,
    /// The sectors that will be written. They are, even if the context fails.
    writes: Vec<(u64, Bytes)>,
    error: Option<Error>,
}

impl Disk {
    pub(super) fn new(geometry: Geometry, rng: Rng) -> Self {
        Self {
            geometry,
            medium: Medium::new(geometry.sector_size as usize),
            supply: Supply::default(),
            faults: Faults::default(),
            traffic: Traffic::default(),
            unreadable: BTreeSet::new(),
            rng,
            flush_failed: false,
        }
    }

    pub(super) fn grow(&mut self, size: u64) {
        self.geometry = self.geometry.grown_to(size);
    }

    pub(super) fn peek(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.geometry.check_bounds(offset, len as u64)?;
        let mut bytes = vec![0; len];
        self.medium.read(offset, &mut bytes);
        Ok(bytes)
    }

    pub(super) fn poke(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.geometry.check_bounds(offset, data.len() as u64)?;
        self.medium.poke(offset, data);
        Ok(())
    }

    pub(super) fn make_unreadable(&mut self, range: Range<u64>) {
        self.unreadable.extend(self.sectors(&range));
    }

    fn sectors(&self, range: &Range<u64>) -> Range<u64> {
        let sector = u64::from(self.geometry.sector_size);
        range.start / sector..range.end.div_ceil(sector)
    }

    pub(super) fn is_flushed(&self, range: Range<u64>) -> bool {
        !self.medium.has_cached(range)
    }

    /// Restores the power. With no `fate` the cache is kept, unless a flush has failed.
    pub(super) fn restart(&mut self, fate: Option<Unflushed>) {
        if let Some(fate) = fate.or(self.flush_failed.then_some(Unflushed::Random)) {
            self.medium.settle(fate, &mut self.rng);
        }
        self.flush_failed = false;
        self.supply.restore();
    }

    pub(super) fn begin_io(&mut self, holds: &mut Holds, context: IoContext) -> (Ticket, Io) {
        let mut io = Io::default();
        let requests = context.into_requests(self.geometry);
        let mut requests = requests.map_err(|error| io.error = Some(error)).unwrap_or_default();
        let ticket = holds.admit(|target| requests.iter().any(|it| target.matches(it)));
        self.traffic.count(&requests);
        let reads = requests.iter().filter(|request| matches!(request, Request::Read { .. }));
        io.reads = reads.map(Request::range).collect();

        self.rng.shuffle(&mut requests);
        for request in requests {
            let outcome = match &request {
                Request::Read { .. } => self.begin_read(request.range()),
                Request::Write { offset, data, .. } => {
                    let data =
                        if let [one] = &data[..] { one.clone() } else { data.concat().into() };
                    self.begin_write(*offset, data, &mut io.writes)
                }
            };
            io.error = io.error.or(outcome.err());
        }
        (ticket, io)
    }

    pub(super) fn end_io(&mut self, io: Io) -> Result<Vec<AlignedBuf>> {
        for (offset, data) in io.writes {
            let written = self.sectors(&(offset..offset + data.len() as u64));
            self.unreadable.retain(|sector| !written.contains(sector));
            self.medium.write(offset, &data);
        }
        self.supply.check()?;
        let read = |range: Range<u64>| {
            let mut buffer = AlignedBuf::for_overwrite((range.end - range.start) as usize);
            self.medium.read(range.start, &mut buffer);
            buffer
        };
        io.error.map_or_else(|| Ok(io.reads.into_iter().map(read).collect()), Err)
    }

    fn begin_read(&mut self, mut range: Range<u64>) -> Result<()> {
        while !range.is_empty() {
            self.supply.step()?;
            let is_bad = self.unreadable.range(self.sectors(&range)).next().is_some();
            if is_bad || self.strikes(Fault::Read) {
                return Err(Error::Read { offset: range.start, cause: cause(Errno::EIO) });
            }
            range.start += self.transfer_len((range.end - range.start) as usize) as u64;
        }
        Ok(())
    }

    fn begin_write(
        &mut self,
        mut offset: u64,
        mut data: Bytes,
        landing: &mut Vec<(u64, Bytes)>,
    ) -> Result<()> {
        while !data.is_empty() {
            self.supply.step()?;
            let failures = [(Fault::Write, Errno::EIO), (Fault::NoSpace, Errno::ENOSPC)];
            if let Some((_, errno)) = failures.into_iter().find(|(fault, _)| self.strikes(*fault)) {
                let sector = self.geometry.sector_size as usize;
                for at in (0..data.len()).step_by(sector).filter(|_| self.rng.bool()) {
                    landing.push((offset + at as u64, data.slice(at..at + sector)));
                }
                return Err(Error::Write { offset, cause: cause(errno) });
            }
            let len = self.transfer_len(data.len());
            landing.push((offset, data.split_to(len)));
            offset += len as u64;
        }
        Ok(())
    }

    /// How many of `len` bytes one step moves.
    fn transfer_len(&mut self, len: usize) -> usize {
        let sector = self.geometry.sector_size as usize;
        if len > sector && self.strikes(Fault::Short) {
            self.rng.usize(1..len / sector) * sector
        } else {
            len
        }
    }

    pub(super) fn begin_flush(&mut self, holds: &mut Holds, purpose: Purpose) -> (Ticket, Moment) {
        // `end_flush` reports the loss of power.
        if self.supply.step().is_ok() {
            self.traffic.count_flush(purpose);
        }
        (holds.admit(|target| matches!(target, Target::Flushes)), self.medium.now())
    }

    pub(super) fn end_flush(&mut self, began: Moment) -> Result<()> {
        self.supply.check()?;
        if self.flush_failed || self.strikes(Fault::Flush) {
            self.flush_failed = true;
            return Err(Error::Flush(cause(Errno::EIO)));
        }
        self.medium.flush(began);
        Ok(())
    }

    /// Returns the extents that will be discarded.
    pub(super) fn begin_discard(
        &mut self,
        holds: &mut Holds,
        extents: Vec<Range<u64>>,
    ) -> (Ticket, Vec<Range<u64>>) {
        let extents = self.supply.step().map(|()| self.geometry.whole_sectors(extents));
        let extents = extents.unwrap_or_default();
        self.traffic.count_discards(extents.len());
        (holds.admit(|target| matches!(target, Target::Discards)), extents)
    }

    pub(super) fn end_discard(&mut self, extents: Vec<Range<u64>>) {
        for extent in extents {
            self.medium.discard(extent, &mut self.rng);
        }
    }

    fn strikes(&mut self, fault: Fault) -> bool {
        self.faults.strikes(fault, &mut self.rng)
    }
}
