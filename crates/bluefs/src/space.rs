//! What each owned byte is used for: a file, the log, or nothing.
//!
//! Each device keeps a *gap* of free space that nothing may take. It is set aside between the
//! allocations of data and of its redundancy, which keeps them apart.

use std::mem;
use std::ops::Range;

use crate::budget::Budget;
use crate::catalog::Catalog;
use crate::error::{Damage, ensure};
use crate::extent::{Device, Extent, ExtentSet, Layout, PerDevice};
use crate::format::shape::{Shape, apart};

#[derive(Debug)]
pub(crate) struct Space {
    unit: u64,
    fast: Option<Range<u64>>,
    /// May be overwritten now: no durable state needs it, and no reader is on it.
    free: PerDevice<ExtentSet>,
    /// The bytes of files, including removed ones whose space is not yet free.
    in_files: PerDevice<u64>,
    /// Its copies.
    segment: Vec<Layout>,
    /// The segment before, until the superblock points to the new one.
    retiring: Vec<Layout>,
}

impl Space {
    pub(crate) fn new(
        catalog: &Catalog,
        segment: Vec<Layout>,
        unit: u64,
        fast: Option<Range<u64>>,
    ) -> Result<Self, Damage> {
        let mut free = all_owned(catalog, fast.clone());
        let mut in_files = PerDevice::default();
        for extent in catalog.files().values().flat_map(|file| file.map.layout.extents()) {
            ensure(free[extent.device].remove(extent.range()))?;
            in_files[extent.device] += extent.len;
        }
        for extent in segment.iter().flat_map(Layout::extents) {
            ensure(free[extent.device].remove(extent.range()))?;
        }
        Ok(Self { unit, fast, free, in_files, segment, retiring: Vec::new() })
    }

    pub(crate) fn fast(&self) -> Option<Range<u64>> {
        self.fast.clone()
    }

    pub(crate) fn free(&self, device: Device) -> &ExtentSet {
        &self.free[device]
    }

    pub(crate) fn in_files(&self, device: Device) -> u64 {
        self.in_files[device]
    }

    pub(crate) fn log_extents(&self) -> impl Iterator<Item = Extent> {
        self.segment.iter().chain(&self.retiring).flat_map(Layout::extents)
    }

    pub(crate) fn budget(&self, catalog: &Catalog) -> Budget {
        let home = self.fast().map_or(catalog.owned().bytes(), |fast| fast.end - fast.start);
        Budget {
            unit: self.unit,
            catalog: catalog.snapshot_bytes(),
            home,
            segment: self.segment.iter().map(Layout::bytes).sum(),
            copies: 2,
        }
    }

    /// How much files may take.
    pub(crate) fn spare(&self, budget: Budget) -> u64 {
        self.free_bytes().saturating_sub(self.beyond_retiring(budget.held_back()))
    }

    /// How much more it would have to own for `spare` bytes to be spare.
    pub(crate) fn shortfall(&self, budget: Budget, spare: u64) -> u64 {
        let needed = spare.saturating_add(self.beyond_retiring(budget.held_back()));
        match needed.saturating_sub(self.free_bytes()) {
            0 => 0,
            missing => missing + apart(self.unit).saturating_sub(self.free[Device::Main].bytes()),
        }
    }

    /// Whether the log can go on if files take `len` bytes and the catalog grows by `growth`.
    pub(crate) fn can_afford(&self, budget: Budget, len: u64, growth: u64) -> bool {
        len + self.beyond_retiring(budget.vital(growth)) <= self.free_bytes()
    }

    /// How much of the fast device files may take. What is held back stays there.
    pub(crate) fn room_on_fast(&self, budget: Budget) -> u64 {
        self.beyond_gap(Device::Fast).saturating_sub(self.beyond_retiring(budget.held_back()))
    }

    /// Takes the space of a stripe, which must be spare.
    pub(crate) fn allocate(&mut self, budget: Budget, shape: Shape) -> Vec<Extent> {
        let gap = apart(self.unit) - shape.parity.min(apart(self.unit));
        let extents = self.take_apart(shape, gap, self.room_on_fast(budget)).concat();
        extents.iter().for_each(|extent| self.in_files[extent.device] += extent.len);
        extents
    }

    /// Takes back what [`allocate`](Self::allocate) gave.
    pub(crate) fn release(&mut self, extent: Extent) {
        self.in_files[extent.device] -= extent.len;
        self.add(extent);
    }

    pub(crate) fn add(&mut self, extent: Extent) {
        assert!(self.free[extent.device].insert(extent.range()), "{extent:?} is free twice");
    }

    /// Takes up to `len` free bytes from the top of the main device. The gap goes last, and only if
    /// nothing else is there.
    pub(crate) fn take_highest(&mut self, len: u64) -> Option<Extent> {
        let is_used = self.in_files[Device::Main] > 0
            || self.log_extents().any(|extent| extent.device == Device::Main);
        let len = if is_used { len.min(self.beyond_gap(Device::Main)) } else { len };
        self.free[Device::Main].pop_highest(len).map(|range| Extent::new(Device::Main, range))
    }

    /// Returns the copies of the new segment.
    pub(crate) fn begin_segment(&mut self, budget: Budget) -> Option<Vec<Layout>> {
        let copies = match budget.next_segment(self.free_bytes()) {
            Some(len) => {
                let shape = Shape { data: len / 2, parity: len / 2 };
                self.take_apart(shape, apart(self.unit), self.beyond_gap(Device::Fast)).to_vec()
            }
            // A full file system of format 1 has room for just one copy, and must take removals.
            None if self.segment.len() == 1 => {
                let free = Device::ALL.map(|device| self.free[device].bytes());
                let len = Budget { copies: 1, ..budget }.next_segment(free.iter().sum())?;
                vec![self.take_lowest(len, &mut { u64::MAX })]
            }
            None => return None,
        };
        let segment: Vec<_> = copies.into_iter().map(Layout::from_iter).collect();
        self.retiring = mem::replace(&mut self.segment, segment.clone());
        Some(segment)
    }

    pub(crate) fn retire_segment(&mut self) {
        mem::take(&mut self.retiring).iter().flat_map(Layout::extents).for_each(|it| self.add(it));
    }

    fn free_bytes(&self) -> u64 {
        Device::ALL.into_iter().map(|device| self.beyond_gap(device)).sum()
    }

    fn beyond_gap(&self, device: Device) -> u64 {
        self.free[device].bytes().saturating_sub(apart(self.unit))
    }

    /// The retiring segment will be free before another begins, so it counts towards the log's needs.
    fn beyond_retiring(&self, needed: u64) -> u64 {
        needed.saturating_sub(self.retiring.iter().map(Layout::bytes).sum())
    }

    /// Takes the two parts of `shape`, with `gap` bytes of free space between them on each device.
    fn take_apart(&mut self, shape: Shape, gap: u64, mut most_on_fast: u64) -> [Vec<Extent>; 2] {
        let data = self.take_lowest(shape.data, &mut most_on_fast);
        let aside = Device::ALL.map(|device| self.take_from(device, gap));
        let parity = self.take_lowest(shape.parity, &mut most_on_fast);
        aside.into_iter().flatten().for_each(|extent| self.add(extent));
        [data, parity]
    }

    fn take_lowest(&mut self, len: u64, most_on_fast: &mut u64) -> Vec<Extent> {
        let total = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum::<u64>();
        let mut extents = self.take_from(Device::Fast, len.min(*most_on_fast));
        *most_on_fast -= total(&extents);
        extents.extend(self.take_from(Device::Main, len - total(&extents)));
        assert_eq!(total(&extents), len, "the caller has checked that there is room");
        extents
    }

    /// The lowest `len` free bytes, or all that there are.
    fn take_from(&mut self, device: Device, mut len: u64) -> Vec<Extent> {
        let take = || self.free[device].pop_lowest(len).inspect(|it| len -= it.end - it.start);
        std::iter::from_fn(take).map(|range| Extent::new(device, range)).collect()
    }
}

/// All that files and the log may use.
pub(crate) fn all_owned(catalog: &Catalog, fast: Option<Range<u64>>) -> PerDevice<ExtentSet> {
    let mut owned = PerDevice::<ExtentSet>::default();
    owned[Device::Main] = catalog.owned().clone();
    assert!(fast.is_none_or(|fast| owned[Device::Fast].insert(fast)));
    owned
}
