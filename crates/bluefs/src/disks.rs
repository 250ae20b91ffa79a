//! All I/O: reads and writes over lists of extents, and the poison that a failure leaves.

use std::mem;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bluestore_blockdev::{AlignedBuf, IoContext};

use crate::error::{Error, Result};
use crate::extent::{BLOCK, Device, Devices, Extent, Layout, PerDevice, round_down};
use crate::volume::Volume;

/// The most that one submission reads, which bounds the memory that a read takes.
pub(crate) const READ_PIECE: u64 = 4 << 20;

/// Writes to be submitted together.
#[derive(Debug, Default)]
pub(crate) struct Writes {
    contexts: PerDevice<IoContext>,
    bytes: u64,
}

impl Writes {
    /// Spreads `data` over `extents`, with zeros up to the end of its last block.
    pub(crate) fn add(&mut self, extents: &[Extent], data: &[u8]) {
        let padded = data.len().next_multiple_of(BLOCK as usize);
        let buffer = if padded == data.len() {
            AlignedBuf::copy_of(data)
        } else {
            let mut buffer = AlignedBuf::zeroed(padded);
            buffer[..data.len()].copy_from_slice(data);
            buffer
        };
        let mut rest = buffer.freeze();
        for extent in extents {
            self.contexts[extent.device].write(extent.offset, rest.split_to(extent.len as usize));
        }
        assert!(rest.is_empty(), "space is allocated before it is written");
        self.bytes += padded as u64;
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
    pub(crate) fn write(&self, mut writes: Writes) -> Result<Devices> {
        let mut written = Devices::default();
        for device in Device::ALL {
            let io = mem::take(&mut writes.contexts[device]);
            if !io.is_empty() {
                self.or_poison(|| Ok(self.volume.device(device).run(io)?))?;
                written.insert(device);
            }
        }
        self.bytes_written.fetch_add(writes.bytes, Ordering::Relaxed);
        Ok(written)
    }

    pub(crate) fn flush(&self, devices: Devices) -> Result<()> {
        for device in devices.iter() {
            self.or_poison(|| Ok(self.volume.device(device).flush()?))?;
            self.flushes.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(crate) fn write_durably(&self, extent: Extent, data: &[u8]) -> Result<()> {
        let mut writes = Writes::default();
        writes.add(&[extent], data);
        self.flush(self.write(writes)?)
    }

    /// Fills `out` from `extents`, which are whole blocks, leaving out their first `skip` bytes.
    pub(crate) fn read(
        &self,
        extents: &[Extent],
        mut skip: usize,
        mut out: &mut [u8],
    ) -> Result<()> {
        for run in extents.chunk_by(|a, b| a.device == b.device) {
            let mut io = IoContext::new();
            run.iter().for_each(|extent| io.read(extent.offset, extent.len as usize));
            for buffer in self.volume.device(run[0].device).run(io)? {
                let wanted = &buffer[mem::take(&mut skip)..];
                let (filled, rest) = out.split_at_mut(wanted.len().min(out.len()));
                filled.copy_from_slice(&wanted[..filled.len()]);
                out = rest;
            }
        }
        assert!(out.is_empty(), "a read lies within its extents");
        Ok(())
    }

    /// The bytes at `range` of `layout`.
    pub(crate) fn read_range(&self, layout: &Layout, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for start in range.clone().step_by(READ_PIECE as usize) {
            let end = range.end.min(start + READ_PIECE);
            let filled = bytes.len();
            bytes.resize(filled + (end - start) as usize, 0);
            let extents = layout.map(blocks(start..end));
            self.read(&extents, (start % BLOCK) as usize, &mut bytes[filled..])?;
        }
        Ok(bytes)
    }

    pub(crate) fn read_block(&self, device: Device, offset: u64) -> Result<Vec<u8>> {
        let mut block = vec![0; BLOCK as usize];
        self.read(&[Extent { device, offset, len: BLOCK }], 0, &mut block)?;
        Ok(block)
    }
}

/// The whole blocks that `range` touches.
pub(crate) fn blocks(range: Range<u64>) -> Range<u64> {
    round_down(range.start, BLOCK)..range.end.next_multiple_of(BLOCK)
}
