//! Places on the two devices: extents, and lists and sets of them.

use std::ops::{Index, IndexMut, Range};

use rangemap::RangeSet;

/// All I/O is in whole blocks of this size, which every sector size divides.
pub(crate) const BLOCK: u64 = 4096;

/// One of a volume's two devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
pub enum Device {
    /// The device that holds the superblocks, and is shared with others.
    #[display("the main device")]
    Main,
    /// The optional second device, which is used first.
    #[display("the fast device")]
    Fast,
}

impl Device {
    /// In order of preference.
    pub(crate) const ALL: [Self; 2] = [Self::Fast, Self::Main];
}

/// A value for each device.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PerDevice<T>([T; 2]);

impl<T> Index<Device> for PerDevice<T> {
    type Output = T;

    fn index(&self, device: Device) -> &T {
        &self.0[device as usize]
    }
}

impl<T> IndexMut<Device> for PerDevice<T> {
    fn index_mut(&mut self, device: Device) -> &mut T {
        &mut self.0[device as usize]
    }
}

/// A set of devices.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Devices(PerDevice<bool>);

impl Devices {
    pub(crate) fn insert(&mut self, device: Device) {
        self.0[device] = true;
    }

    pub(crate) fn union(mut self, other: Self) -> Self {
        other.iter().for_each(|device| self.insert(device));
        self
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Device> {
        Device::ALL.into_iter().filter(move |&device| self.0[device])
    }
}

/// A run of bytes on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) device: Device,
    pub(crate) offset: u64,
    pub(crate) len: u64,
}

impl Extent {
    pub(crate) fn new(device: Device, range: Range<u64>) -> Self {
        Self { device, offset: range.start, len: range.end.saturating_sub(range.start) }
    }

    pub(crate) fn range(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.len)
    }
}

pub(crate) fn round_down(bytes: u64, grain: u64) -> u64 {
    bytes - bytes % grain
}

/// Where the bytes of a file, or of the log, lie: extents laid end to end.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    /// Each extent, after the position of its first byte.
    extents: Vec<(u64, Extent)>,
}

impl Layout {
    pub(crate) fn bytes(&self) -> u64 {
        self.extents.last().map_or(0, |(start, extent)| start + extent.len)
    }

    pub(crate) fn extents(&self) -> impl ExactSizeIterator<Item = Extent> {
        self.extents.iter().map(|&(_, extent)| extent)
    }

    /// The position at which each extent ends.
    pub(crate) fn ends(&self) -> impl Iterator<Item = u64> {
        self.extents.iter().map(|(start, extent)| start + extent.len)
    }

    pub(crate) fn push(&mut self, extent: Extent) {
        match self.extents.last_mut() {
            Some((_, last))
                if (last.device, last.range().end) == (extent.device, extent.offset) =>
            {
                last.len += extent.len;
            }
            _ => self.extents.push((self.bytes(), extent)),
        }
    }

    /// The pieces that hold the bytes at `range`, as far as there are any.
    pub(crate) fn map(&self, range: Range<u64>) -> Vec<Extent> {
        let first = self.extents.partition_point(|(at, extent)| at + extent.len <= range.start);
        let pieces = self.extents[first..].iter().map_while(|&(at, extent)| {
            let (start, end) = (range.start.max(at), range.end.min(at + extent.len));
            (start < end).then(|| Extent {
                offset: extent.offset + (start - at),
                len: end - start,
                ..extent
            })
        });
        pieces.collect()
    }

    /// Keeps the first `len` bytes, and returns the rest.
    pub(crate) fn truncate(&mut self, len: u64) -> Vec<Extent> {
        let rest = self.map(len..u64::MAX);
        self.extents.truncate(self.extents.partition_point(|&(at, _)| at < len));
        if let Some((at, last)) = self.extents.last_mut() {
            last.len = last.len.min(len - *at);
        }
        rest
    }
}

impl FromIterator<Extent> for Layout {
    fn from_iter<I: IntoIterator<Item = Extent>>(extents: I) -> Self {
        let mut layout = Self::default();
        extents.into_iter().for_each(|extent| layout.push(extent));
        layout
    }
}

/// A set of one device's bytes that knows its size, and refuses to hold a byte twice.
#[derive(Clone, Debug, Default)]
pub(crate) struct ExtentSet {
    ranges: RangeSet<u64>,
    bytes: u64,
}

impl ExtentSet {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many separate runs it has.
    pub(crate) fn runs(&self) -> u64 {
        self.ranges.len() as u64
    }

    /// The runs, lowest first.
    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.ranges.iter().cloned()
    }

    /// Adds `range`, unless it is empty or any of it is there already.
    #[must_use]
    pub(crate) fn insert(&mut self, range: Range<u64>) -> bool {
        let is_new = !range.is_empty() && !self.ranges.overlaps(&range);
        if is_new {
            self.bytes += range.end - range.start;
            self.ranges.insert(range);
        }
        is_new
    }

    /// Takes `range` out, unless it is empty or any of it is missing.
    #[must_use]
    pub(crate) fn remove(&mut self, range: Range<u64>) -> bool {
        let is_held = !range.is_empty()
            && self.ranges.get(&range.start).is_some_and(|run| range.end <= run.end);
        if is_held {
            self.bytes -= range.end - range.start;
            self.ranges.remove(range);
        }
        is_held
    }

    /// Takes up to `len` bytes from the start of the lowest run.
    pub(crate) fn pop_lowest(&mut self, len: u64) -> Option<Range<u64>> {
        let run = self.iter().next()?;
        let taken = run.start..run.end.min(run.start.saturating_add(len));
        self.remove(taken.clone()).then_some(taken)
    }

    /// Takes up to `len` bytes from the end of the highest run.
    pub(crate) fn pop_highest(&mut self, len: u64) -> Option<Range<u64>> {
        let run = self.iter().next_back()?;
        let taken = run.start.max(run.end.saturating_sub(len))..run.end;
        self.remove(taken.clone()).then_some(taken)
    }
}
