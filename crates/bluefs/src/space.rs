//! What each owned byte is used for: a file, the log, or nothing.

use std::mem;
use std::ops::Range;

use crate::budget::Budget;
use crate::catalog::{Catalog, ensure};
use crate::error::Damage;
use crate::extent::{Device, Extent, ExtentSet, Layout, PerDevice};

#[derive(Debug)]
pub(crate) struct Space {
    unit: u64,
    fast: Option<Range<u64>>,
    /// May be overwritten now: no durable state needs it, and no reader is on it.
    free: PerDevice<ExtentSet>,
    /// The bytes of files, including removed ones whose space is not yet free.
    in_files: PerDevice<u64>,
    segment: Layout,
    /// The segment before, until the superblock points to the new one.
    retiring: Layout,
}

impl Space {
    pub(crate) fn new(
        catalog: &Catalog,
        segment: Layout,
        unit: u64,
        fast: Option<Range<u64>>,
    ) -> Result<Self, Damage> {
        let mut free = all_owned(catalog, fast.clone());
        let mut in_files = PerDevice::default();
        for extent in catalog.files().values().flat_map(|file| file.layout.extents()) {
            ensure(free[extent.device].remove(extent.range()))?;
            in_files[extent.device] += extent.len;
        }
        ensure(segment.extents().all(|extent| free[extent.device].remove(extent.range())))?;
        Ok(Self { unit, fast, free, in_files, segment, retiring: Layout::default() })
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
        self.segment.extents().chain(self.retiring.extents())
    }

    pub(crate) fn budget(&self, catalog: &Catalog) -> Budget {
        let home = self.fast().map_or(catalog.owned().bytes(), |fast| fast.end - fast.start);
        Budget {
            unit: self.unit,
            catalog: catalog.snapshot_bytes(),
            home,
            segment: self.segment.bytes(),
        }
    }

    /// How much files may take.
    pub(crate) fn spare(&self, budget: Budget) -> u64 {
        self.free_bytes().saturating_sub(self.beyond_retiring(budget.held_back()))
    }

    /// How much more it would have to own for `spare` bytes to be spare.
    pub(crate) fn shortfall(&self, budget: Budget, spare: u64) -> u64 {
        let needed = spare.saturating_add(self.beyond_retiring(budget.held_back()));
        needed.saturating_sub(self.free_bytes())
    }

    /// Whether the log can go on if files take `len` bytes and the catalog grows by `growth`.
    pub(crate) fn can_afford(&self, budget: Budget, len: u64, growth: u64) -> bool {
        len + self.beyond_retiring(budget.vital(growth)) <= self.free_bytes()
    }

    /// Takes `len` bytes, which must be spare. What is held back stays on the fast device.
    pub(crate) fn allocate(&mut self, budget: Budget, len: u64) -> Vec<Extent> {
        let held_back = self.beyond_retiring(budget.held_back());
        let on_fast = self.free[Device::Fast].bytes().saturating_sub(held_back);
        let extents = self.take_lowest(len, on_fast);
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

    /// Takes up to `len` free bytes from the top of the main device.
    pub(crate) fn take_highest(&mut self, len: u64) -> Option<Extent> {
        self.free[Device::Main].pop_highest(len).map(|range| Extent::new(Device::Main, range))
    }

    pub(crate) fn begin_segment(&mut self, budget: Budget) -> Option<Layout> {
        let len = budget.next_segment(self.free_bytes())?;
        let segment: Layout = self.take_lowest(len, u64::MAX).into_iter().collect();
        self.retiring = mem::replace(&mut self.segment, segment.clone());
        Some(segment)
    }

    pub(crate) fn retire_segment(&mut self) {
        mem::take(&mut self.retiring).extents().for_each(|extent| self.add(extent));
    }

    fn free_bytes(&self) -> u64 {
        Device::ALL.iter().map(|&device| self.free[device].bytes()).sum()
    }

    /// The retiring segment will be free before another begins, so it counts towards the log's needs.
    fn beyond_retiring(&self, needed: u64) -> u64 {
        needed.saturating_sub(self.retiring.bytes())
    }

    fn take_lowest(&mut self, mut len: u64, most_on_fast: u64) -> Vec<Extent> {
        let mut extents = Vec::new();
        for (device, mut most) in [(Device::Fast, most_on_fast), (Device::Main, u64::MAX)] {
            while let Some(range) = self.free[device].pop_lowest(len.min(most)) {
                let extent = Extent::new(device, range);
                len -= extent.len;
                most -= extent.len;
                extents.push(extent);
            }
        }
        assert_eq!(len, 0, "the caller has checked that there is room");
        extents
    }
}

/// All that files and the log may use.
pub(crate) fn all_owned(catalog: &Catalog, fast: Option<Range<u64>>) -> PerDevice<ExtentSet> {
    let mut owned = PerDevice::<ExtentSet>::default();
    owned[Device::Main] = catalog.owned().clone();
    assert!(fast.is_none_or(|fast| owned[Device::Fast].insert(fast)));
    owned
}
