//! All I/O: reads and writes over lists of extents, and the poison that a failure leaves.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bluestore_blockdev::{self as blockdev, AlignedBuf, Bytes, IoContext, Purpose};

use crate::error::{Error, Result};
use crate::extent::{BLOCK, Device, Devices, Extent, Layout, PerDevice};
use crate::volume::Volume;

/// The most that one submission reads, which bounds the memory that a read takes.
pub(crate) const READ_PIECE: u64 = 4 << 20;

/// Writes to be submitted together.
#[derive(Debug, Default)]
pub(crate) struct Writes(Vec<(Extent, Bytes, Purpose)>);

impl Writes {
    /// Spreads `data` over `extents`, with zeros up to the end of its last block.
    pub(crate) fn add(&mut self, extents: &[Extent], data: &[u8], purpose: Purpose) {
        let mut buffer = AlignedBuf::zeroed(data.len().next_multiple_of(BLOCK as usize));
        buffer[..data.len()].copy_from_slice(data);
        self.add_blocks(extents, buffer.freeze(), purpose);
    }

    pub(crate) fn add_blocks(&mut self, extents: &[Extent], mut blocks: Bytes, purpose: Purpose) {
        self.0.extend(extents.iter().map(|&it| (it, blocks.split_to(it.len as usize), purpose)));
        assert!(blocks.is_empty(), "space is allocated before it is written");
    }

    pub(crate) fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }
}

/// Whole blocks of a layout, with zeros for those that could not be read.
pub(crate) struct Scan {
    layout: Layout,
    start: u64,
    bytes: Vec<u8>,
    /// By position.
    unreadable: Vec<(u64, Error)>,
}

impl Scan {
    /// The bytes from this position in the layout on.
    pub(crate) fn from(&self, position: u64) -> &[u8] {
        &self.bytes[(position - self.start) as usize..]
    }

    /// The same, if the layout reaches that far.
    pub(crate) fn get_from(&self, position: u64) -> Option<&[u8]> {
        self.bytes.get((position - self.start) as usize..)
    }

    pub(crate) fn block(&self, position: u64) -> Extent {
        self.layout.map(position..position + BLOCK)[0]
    }

    pub(crate) fn failures(&self) -> impl Iterator<Item = (u64, Error)> {
        self.unreadable.iter().cloned()
    }

    pub(crate) fn failure_in(&self, range: Range<u64>) -> Option<Error> {
        let overlaps = |at: u64| at < range.end && range.start < at + BLOCK;
        self.unreadable.iter().find(|(at, _)| overlaps(*at)).map(|(_, error)| error.clone())
    }
}

#[derive(Debug)]
pub(crate) struct Disks {
    pub(crate) volume: Volume,
    poison: OnceLock<Arc<Error>>,
    pub(crate) bytes_written: AtomicU64,
    pub(crate) flushes: AtomicU64,
}

impl Disks {
    pub(crate) fn new(volume: Volume) -> Result<Self> {
        volume.validate()?;
        Ok(Self { volume, poison: OnceLock::new(), bytes_written: 0.into(), flushes: 0.into() })
    }

    pub(crate) fn ensure_healthy(&self) -> Result<()> {
        self.poison.get().map_or(Ok(()), |cause| Err(Error::Poisoned(cause.clone())))
    }

    /// Runs `step`. If it fails, all writes and flushes are refused from then on.
    ///
    /// A panic counts as a failure, since a caller may catch it and go on.
    pub(crate) fn or_poison<T>(&self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        self.ensure_healthy()?;
        let poison = |cause: &Error| _ = self.poison.get_or_init(|| Arc::new(cause.clone()));
        let outcome = catch_unwind(AssertUnwindSafe(step)).unwrap_or_else(|panic| {
            poison(&Error::Panicked);
            resume_unwind(panic)
        });
        outcome.inspect_err(poison)
    }

    /// Makes one submission to each device that has writes, and returns those devices.
    pub(crate) fn write(&self, writes: Writes) -> Result<Devices> {
        let mut written = Devices::default();
        for (device, io) in self.contexts(writes) {
            self.or_poison(|| Ok(self.volume.device(device).run(io)?))?;
            written.insert(device);
        }
        Ok(written)
    }

    /// The same for repairs. A block that stays bad must not cost more than it did before.
    pub(crate) fn write_if_possible(&self, writes: Writes) -> Devices {
        let mut written = Devices::default();
        for (device, io) in self.contexts(writes).filter(|_| self.ensure_healthy().is_ok()) {
            if let Err(error) = self.volume.device(device).run(io) {
                tracing::warn!(%error, "cannot write rebuilt metadata back");
            }
            written.insert(device);
        }
        written
    }

    fn contexts(&self, writes: Writes) -> impl Iterator<Item = (Device, IoContext)> {
        let mut contexts = PerDevice::<IoContext>::default();
        for (extent, bytes, purpose) in writes.0 {
            self.bytes_written.fetch_add(extent.len, Ordering::Relaxed);
            contexts[extent.device].set_tag(purpose);
            contexts[extent.device].write(extent.offset, bytes);
        }
        let all = Device::ALL.map(|device| (device, std::mem::take(&mut contexts[device])));
        all.into_iter().filter(|(_, io)| !io.is_empty())
    }

    pub(crate) fn flush(&self, devices: Devices, purpose: Purpose) -> Result<()> {
        for device in devices.iter() {
            self.or_poison(|| Ok(self.volume.device(device).flush_for(purpose)?))?;
            self.flushes.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    /// A buffer for each of `extents`, which are whole blocks.
    pub(crate) fn read(&self, extents: &[Extent], purpose: Purpose) -> Result<Vec<AlignedBuf>> {
        let mut buffers = Vec::new();
        for run in extents.chunk_by(|a, b| a.device == b.device) {
            let mut io = IoContext::tagged(purpose);
            run.iter().for_each(|extent| io.read(extent.offset, extent.len as usize));
            buffers.extend(self.volume.device(run[0].device).run(io)?);
        }
        Ok(buffers)
    }

    /// Reads `range` of `layout`, which is whole blocks: one by one, if that fails.
    pub(crate) fn scan(
        &self,
        layout: &Layout,
        range: Range<u64>,
        purpose: Purpose,
    ) -> Result<Scan> {
        let (mut bytes, mut unreadable) = (Vec::new(), Vec::new());
        let read = |range: Range<u64>, bytes: &mut Vec<u8>| {
            let buffers = self.read(&layout.map(range), purpose)?;
            buffers.iter().for_each(|buffer| bytes.extend_from_slice(buffer));
            Ok(())
        };
        for start in range.clone().step_by(READ_PIECE as usize) {
            let piece = start..range.end.min(start + READ_PIECE);
            match read(piece.clone(), &mut bytes) {
                Err(error) if is_unreadable(&error) => {}
                outcome => {
                    outcome?;
                    continue;
                }
            }
            for position in piece.step_by(BLOCK as usize) {
                match read(position..position + BLOCK, &mut bytes) {
                    Err(error) if is_unreadable(&error) => {
                        bytes.resize(bytes.len() + BLOCK as usize, 0);
                        unreadable.push((position, error));
                    }
                    outcome => outcome?,
                }
            }
        }
        Ok(Scan { layout: layout.clone(), start: range.start, bytes, unreadable })
    }
}

/// Whether the device works, and cannot give certain bytes.
pub(crate) fn is_unreadable(error: &Error) -> bool {
    matches!(error, Error::Device(blockdev::Error::Read { .. }))
}
