//! The shape of a device.

use std::ops::Range;

use crate::{ALIGNMENT, Error, Result};

/// Whether seeks are expensive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DeviceKind {
    /// A solid-state device. Regular files count as this.
    Flash,
    /// A spinning disk, as the kernel reports it.
    Rotational,
}

/// A device's size and the unit in which it is addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// Usable bytes: a whole number of sectors.
    pub size: u64,
    /// Every offset and length is a multiple of this, which divides [`ALIGNMENT`].
    pub sector_size: u32,
    /// Whether seeks are expensive.
    pub kind: DeviceKind,
}

impl Geometry {
    /// Rounds `size` down to a sector. `sector_size` must be a power of two from 512 to 4096.
    pub fn new(size: u64, sector_size: u32, kind: DeviceKind) -> Result<Self> {
        if !sector_size.is_power_of_two() || !(512..=ALIGNMENT as u32).contains(&sector_size) {
            return Err(Error::SectorSize(sector_size));
        }
        Ok(Self { size: 0, sector_size, kind }.grown_to(size))
    }

    /// The same device with the whole sectors of `size`, if that is more than it has.
    pub(crate) fn grown_to(self, size: u64) -> Self {
        Self { size: self.size.max(size - size % u64::from(self.sector_size)), ..self }
    }

    pub(crate) fn check_bounds(&self, offset: u64, len: u64) -> Result<()> {
        match offset.checked_add(len) {
            Some(end) if end <= self.size => Ok(()),
            _ => Err(Error::OutOfRange { offset, len, size: self.size }),
        }
    }

    pub(crate) fn check_request(&self, offset: u64, len: u64) -> Result<()> {
        self.check_bounds(offset, len)?;
        if !(offset | len).is_multiple_of(self.sector_size.into()) {
            return Err(Error::Misaligned { offset, len, sector_size: self.sector_size });
        }
        Ok(())
    }

    /// The whole sectors of this device that lie inside `extents`, sorted and joined.
    pub(crate) fn whole_sectors(&self, mut extents: Vec<Range<u64>>) -> Vec<Range<u64>> {
        let sector = u64::from(self.sector_size);
        extents.retain_mut(|extent| {
            extent.start = extent.start.min(self.size).next_multiple_of(sector);
            extent.end = extent.end.min(self.size) / sector * sector;
            !extent.is_empty()
        });
        extents.sort_unstable_by_key(|extent| extent.start);
        extents.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        extents
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sector_sizes_that_divide_a_page_are_accepted() {
        for bad in [0, 256, 520, 8192] {
            let refused = Geometry::new(1 << 20, bad, DeviceKind::Flash);
            assert!(matches!(refused, Err(Error::SectorSize(size)) if size == bad));
        }
        assert_eq!(Geometry::new(1500, 512, DeviceKind::Flash).unwrap().size, 1024);
    }

    #[test]
    fn extents_shrink_to_whole_sectors_and_join() {
        let geometry = Geometry::new(8192, 512, DeviceKind::Flash).unwrap();
        let extents = vec![7000..u64::MAX, 1024..2100, 1..1024, 1024..1536, 3000..3100, 9000..9999];
        assert_eq!(geometry.whole_sectors(extents), [512..2048, 7168..8192]);
    }
}
