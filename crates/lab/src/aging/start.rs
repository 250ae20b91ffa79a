//! The state of a device before the churn.

use std::ops::Range;

use bluestore::allocator::{Allocator, Geometry};
use fastrand::Rng;

use super::mix::Mix;

/// Laying a device out takes time in proportion to its size.
pub(super) const MAX_DEVICE_GIB: u64 = 64 << 10;
/// Of more objects than this, a random sample takes part in the churn and the rest stay put.
const MAX_OBJECTS: usize = 4_000_000;

pub(super) struct Start {
    pub(super) geometry: Geometry,
    pub(super) mix: Mix,
    /// In order, and not touching, as a freelist gives them at mount.
    pub(super) free: Vec<Range<u64>>,
    pub(super) objects: Vec<Range<u64>>,
    objects_seen: usize,
    rng: Rng,
}

impl Start {
    /// A device that was filled to the brim, after which objects were deleted at random.
    ///
    /// Starting empty would not do: a run ends long before it has used up a TiB of fresh space.
    pub(super) fn simulated(geometry: Geometry, mix: Mix, percent_full: u8, seed: u64) -> Self {
        let mut start = Self::new(geometry, mix, seed);
        let mut rest = 0..geometry.size();
        while let Some(object) = start.next_object(&mut rest) {
            if start.rng.u8(..100) < percent_full {
                start.keep(object);
            } else if let Some(last) = start.free.last_mut().filter(|last| last.end == object.start)
            {
                last.end = object.end;
            } else {
                start.free.push(object);
            }
        }
        start
    }

    /// The free space of `other`, with objects from `mix` in between.
    pub(super) fn like(other: &dyn Allocator, mix: Mix, seed: u64) -> Self {
        let size = other.geometry().size();
        let mut start = Self::new(other.geometry(), mix, seed);
        start.free.extend(other.free_extents());
        let mut offset = 0;
        for free in other.free_extents().chain(std::iter::once(size..size)) {
            let mut used = offset..free.start;
            while let Some(object) = start.next_object(&mut used) {
                start.keep(object);
            }
            offset = free.end;
        }
        start
    }

    fn new(geometry: Geometry, mix: Mix, seed: u64) -> Self {
        // The churn draws from the seed itself, and must not repeat the layout's sizes.
        let rng = Rng::with_seed(seed).fork();
        Self { geometry, mix, free: Vec::new(), objects: Vec::new(), objects_seen: 0, rng }
    }

    fn next_object(&mut self, space: &mut Range<u64>) -> Option<Range<u64>> {
        let length =
            self.mix.draw(&mut self.rng, self.geometry.block_size()).min(space.end - space.start);
        space.start += length;
        (length > 0).then(|| space.start - length..space.start)
    }

    /// Reservoir sampling: every object is equally likely to end up in `objects`.
    fn keep(&mut self, object: Range<u64>) {
        self.objects_seen += 1;
        if self.objects.len() < MAX_OBJECTS {
            self.objects.push(object);
        } else if let Some(slot) = self.objects.get_mut(self.rng.usize(..self.objects_seen)) {
            *slot = object;
        }
    }
}

pub(super) fn percent_full(allocator: &dyn Allocator) -> f64 {
    100.0 - 100.0 * allocator.free_bytes() as f64 / allocator.geometry().size() as f64
}

#[cfg(test)]
mod tests {
    use bluestore::allocator::AllocatorKind;

    use super::*;

    fn assert_tiles_the_device(start: &Start) {
        let mut extents = [&start.free[..], &start.objects].concat();
        extents.sort_by_key(|extent| extent.start);
        let end =
            extents.iter().try_fold(0, |end, extent| (extent.start == end).then_some(extent.end));
        assert_eq!(end, Some(start.geometry.size()));
    }

    #[test]
    fn free_space_and_objects_tile_a_device_that_is_as_full_as_asked() {
        let geometry = Geometry::new(4 << 30, 4096).unwrap();
        let start = Start::simulated(geometry, Mix::Small, 80, 1);
        assert_tiles_the_device(&start);

        let mut allocator = AllocatorKind::Tree.build(geometry);
        start.free.iter().for_each(|extent| allocator.release(extent.clone()).unwrap());
        let copy = Start::like(allocator.as_ref(), Mix::Large, 1);
        assert_tiles_the_device(&copy);
        assert_eq!((percent_full(&*allocator).round(), copy.free), (80.0, start.free));
    }
}
