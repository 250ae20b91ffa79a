//! Where a file system is.

use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::BlockDevice;

use crate::error::{Error, Result};
use crate::extent::{BLOCK, Device, Extent, round_down};

/// The size of the fixed area that holds two copies of the superblock.
pub const SUPERBLOCK_BYTES: u64 = 2 * BLOCK;

/// The devices of a file system, and what identifies it on them.
#[derive(Clone, derive_more::Debug)]
#[non_exhaustive]
pub struct Volume {
    #[debug(skip)]
    main: Arc<dyn BlockDevice>,
    #[debug("{:?}", fast.as_ref().map(|(_, area)| area))]
    fast: Option<(Arc<dyn BlockDevice>, Range<u64>)>,
    superblocks: u64,
    spare: Option<u64>,
    pub(crate) uuid: [u8; 16],
    pub(crate) unit: u64,
}

impl Volume {
    /// A file system on `main`, with [`SUPERBLOCK_BYTES`] at `superblocks`, a multiple of 4096.
    ///
    /// Every extent starts and ends at a multiple of `unit`, a power of two from 4 KiB to 64 KiB.
    pub fn new(main: Arc<dyn BlockDevice>, superblocks: u64, uuid: [u8; 16], unit: u64) -> Self {
        Self { main, fast: None, superblocks, spare: None, uuid, unit }
    }

    /// Keeps a third copy of the superblock in the block at `offset`, on each device. Put it at least
    /// 68 KiB from the others, and outside the fast device's area and all space that the file
    /// system is given. It may be added to a file system that had none.
    #[must_use]
    pub fn with_spare(self, offset: u64) -> Self {
        Self { spare: Some(offset), ..self }
    }

    /// Adds a second device, on which all whole units of `area` are the file system's own. It is
    /// used first, and files spill to the main device when it is full. The superblocks are then in
    /// `area`, and their place on the main device says which fast device belongs to it. A later mount
    /// may give an area that ends further on.
    #[must_use]
    pub fn with_fast(self, device: Arc<dyn BlockDevice>, area: Range<u64>) -> Self {
        Self { fast: Some((device, area)), ..self }
    }

    /// The other methods may be used only once this has passed.
    pub(crate) fn validate(&self) -> Result<()> {
        if !self.unit.is_power_of_two() || !(BLOCK..=64 << 10).contains(&self.unit) {
            return Err(Error::BadUnit(self.unit));
        }
        let reserved = self.superblocks..self.superblocks.saturating_add(SUPERBLOCK_BYTES);
        if !reserved.start.is_multiple_of(BLOCK) || reserved.end > self.main.geometry().size {
            return Err(Error::BadSpace(reserved));
        }
        if let Some(spare) = self.spare.map(|offset| offset..offset.saturating_add(BLOCK)) {
            let fits = |device: &dyn BlockDevice, taken: &Range<u64>| {
                spare.end <= device.geometry().size && !overlap(&spare, taken)
            };
            let fits_on_fast =
                self.fast.as_ref().is_none_or(|(device, area)| fits(&**device, area));
            if !spare.start.is_multiple_of(BLOCK) || !fits(&*self.main, &reserved) || !fits_on_fast
            {
                return Err(Error::BadSpace(spare));
            }
        }
        match &self.fast {
            Some((device, area))
                if area.is_empty()
                    || area.end > device.geometry().size
                    || self.fast_area().is_some_and(|units| units.len <= self.head()) =>
            {
                Err(Error::BadSpace(area.clone()))
            }
            _ => Ok(()),
        }
    }

    /// The fixed blocks of the main device.
    pub(crate) fn on_main(&self) -> Vec<Extent> {
        self.copies(Device::Main, self.superblocks)
    }

    pub(crate) fn superblocks(&self) -> Vec<Extent> {
        self.fast_area()
            .map_or_else(|| self.on_main(), |area| self.copies(area.device, area.offset))
    }

    pub(crate) fn stamps(&self) -> Vec<Extent> {
        if self.fast.is_some() { self.on_main() } else { Vec::new() }
    }

    fn copies(&self, device: Device, first: u64) -> Vec<Extent> {
        let offsets = [first, first + BLOCK].into_iter().chain(self.spare);
        offsets.map(|offset| Extent { device, offset, len: BLOCK }).collect()
    }

    /// The whole units that the superblocks take of the fast device.
    fn head(&self) -> u64 {
        SUPERBLOCK_BYTES.next_multiple_of(self.unit)
    }

    pub(crate) fn device(&self, device: Device) -> &dyn BlockDevice {
        match device {
            Device::Main => &*self.main,
            Device::Fast => &*self.fast.as_ref().expect("extents are checked before use").0,
        }
    }

    /// The whole units of the fast device's area.
    pub(crate) fn fast_area(&self) -> Option<Extent> {
        let (_, area) = self.fast.as_ref()?;
        let units = area.start.next_multiple_of(self.unit)..round_down(area.end, self.unit);
        Some(Extent::new(Device::Fast, units))
    }

    /// The part of the fast device that files and the log may use.
    pub(crate) fn fast_space(&self) -> Option<Range<u64>> {
        self.fast_area().map(|area| area.offset + self.head()..area.range().end)
    }

    /// Whether `extent` is whole units in a place where files and the log may be.
    pub(crate) fn admits(&self, extent: Extent) -> bool {
        let Range { start, end } = extent.range();
        let is_inside = match extent.device {
            Device::Main => {
                end <= self.main.geometry().size
                    && !self.on_main().iter().any(|block| overlap(&block.range(), &(start..end)))
            }
            Device::Fast => self.fast_space().is_some_and(|it| it.start <= start && end <= it.end),
        };
        is_inside && start < end && (start | end).is_multiple_of(self.unit)
    }
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}
