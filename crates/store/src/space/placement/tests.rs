//! Loads as a store would make them, judged by counts.

use std::mem;

use fastrand::Rng;
use rstest::rstest;

use super::*;
use crate::allocator::AllocatorKind::{self, Bitmap, Hybrid, Stupid, Tree};
use crate::allocator::Geometry;
use crate::format::BLOCK;
use crate::ranges::{push_joined, total_len};
use crate::{Lifetime, Options};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Writes in groups. What a group frees comes back after the next.
struct Load {
    placement: Placement,
    groups: u64,
    written: Vec<Range<u64>>,
    freed: [Vec<Range<u64>>; 2],
    /// The end of the highest write, which is the size of a sparse file.
    reach: u64,
}

impl Load {
    fn new(kind: AllocatorKind, size: u64) -> Self {
        Self::with_free(kind, size, Some(0..size))
    }

    fn with_free(
        kind: AllocatorKind,
        size: u64,
        free: impl IntoIterator<Item = Range<u64>>,
    ) -> Self {
        let allocator = kind.build(Geometry::new(size, BLOCK).unwrap());
        let mut placement = Placement::new(allocator, Options::default().allocate_ahead);
        free.into_iter().for_each(|extent| placement.give(extent).unwrap());
        Self { placement, groups: 0, written: Vec::new(), freed: Default::default(), reach: 0 }
    }

    fn write(&mut self, len: u64) -> Vec<Range<u64>> {
        let extents = self.placement.take(len, Tag::default(), self.groups).unwrap();
        assert_eq!(total_len(&extents), len);
        self.reach = extents.iter().map(|extent| extent.end).fold(self.reach, u64::max);
        self.written.extend(extents.clone());
        extents
    }

    fn free(&mut self, extents: impl IntoIterator<Item = Range<u64>>) {
        extents.into_iter().for_each(|extent| push_joined(&mut self.freed[1], extent));
    }

    /// Ends the group, and returns how many requests the device got.
    fn commit(&mut self) -> usize {
        self.groups += 1;
        self.freed[0].drain(..).for_each(|extent| self.placement.give(extent).unwrap());
        self.freed.reverse();
        let mut written = mem::take(&mut self.written);
        written.sort_by_key(|extent| extent.start);
        written.chunk_by(|a, b| a.end == b.start).count()
    }

    /// Fills a disk, and overwrites it at random 12 times over, with writes of so many `blocks`.
    /// Returns the requests for each write of the last pass.
    fn churn(&mut self, size: u64, blocks: Range<usize>, group: usize) -> f64 {
        let split = |extents: Vec<Range<u64>>| {
            extents.into_iter().flat_map(|extent| extent.step_by(BLOCK as usize))
        };
        let (mut disk, mut rng) = (Vec::from_iter(split(self.write(size))), Rng::with_seed(1));
        let groups = disk.len() / (blocks.start + blocks.end - 1) * 2 / group;
        let mut requests = 0;
        for _pass in 0..12 {
            requests = 0;
            for _ in 0..groups {
                for _ in 0..group {
                    let len = rng.usize(blocks.clone());
                    let start = rng.usize(..=disk.len() - len) / blocks.start * blocks.start;
                    let new = self.write(len as u64 * BLOCK);
                    let old = disk.splice(start..start + len, Vec::from_iter(split(new)));
                    self.free(old.map(|address| address..address + BLOCK));
                }
                requests += self.commit();
            }
        }
        requests as f64 / (groups * group) as f64
    }

    fn share_in_long_runs(&mut self) -> f64 {
        let long: u64 = self.placement.free_runs(MIB).map(|run| len_of(&run)).sum();
        long as f64 / self.placement.free_bytes() as f64
    }
}

#[rstest]
fn replacing_values_of_many_sizes_keeps_the_file_near_their_size_and_each_whole(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let (mut load, mut rng) = (Load::new(kind, 2048 * MIB), Rng::with_seed(1));
    let mut values = vec![Vec::new(); 4000];
    for nth in 0..40_000 {
        let key = if nth < values.len() { nth } else { rng.usize(..values.len()) };
        let extents = load.write(64_f64.powf(rng.f64()) as u64 * BLOCK);
        assert_eq!(extents.len(), 1);
        load.free(mem::replace(&mut values[key], extents));
        if nth % 3 == 0 {
            load.commit();
        }
    }
    let ratio = load.reach as f64 / total_len(values.iter().flatten()) as f64;
    assert!(ratio < 1.25, "{ratio}");
}

#[rstest]
fn small_overwrites_leave_most_free_space_in_long_runs(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let mut load = Load::new(kind, 232 * MIB);
    load.churn(32 * MIB, 1..9, 100);
    let share = load.share_in_long_runs();
    assert!(share >= 0.7, "{share}");
}

#[rstest]
fn the_blocks_of_a_large_group_stay_neighbours_in_space_that_is_reused(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let mut load = Load::new(kind, 256 * MIB);
    let requests = load.churn(16 * MIB, 1..2, 200);
    assert!(requests < 1.0 / 16.0, "{requests}");
    assert!(load.reach < 5 * 16 * MIB, "{}", load.reach);
}

#[test]
fn so_do_its_longest_small_writes() {
    let requests = Load::new(Stupid, 1024 * MIB).churn(64 * MIB, 16..17, 64);
    assert!(requests < 0.1, "{requests}");
}

#[test]
fn a_lone_writer_fills_every_hole() {
    let mut load = Load::new(Stupid, 256 * MIB);
    load.churn(8 * MIB, 1..2, 1);
    assert!(load.reach < 10 * MIB, "{}", load.reach);
}

/// No placement can get under 0.5 there, and filling the shortest holes first would make it 1.
#[test]
fn at_four_fifths_full_blocks_go_to_the_longest_holes() {
    let requests = Load::new(Stupid, 40 * MIB).churn(32 * MIB, 1..2, 50);
    assert!(requests < 0.58, "{requests}");
}

#[rstest]
fn large_writes_leave_long_holes_although_small_ones_came_between(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let mut load = Load::new(kind, 256 * MIB);
    for _ in 0..500 {
        let large = load.write(256 * KIB);
        load.free(large);
        load.write(8 * KIB);
    }
    load.commit();
    load.commit();
    let share = load.share_in_long_runs();
    assert!(share > 0.99, "{share}");
}

#[test]
fn large_writes_among_small_ones_stay_whole_as_a_half_full_store_ages() {
    let (mut load, mut rng) = (Load::new(Stupid, 80 * MIB), Rng::with_seed(1));
    let mut live = Vec::new();
    for blocks in [[64].as_slice(), &[8; 8], &[1; 64]].concat().repeat(1000) {
        while load.placement.free_bytes() < 40 * MIB {
            load.placement.give(live.swap_remove(rng.usize(..live.len()))).unwrap();
        }
        let extents = load.write(blocks * BLOCK);
        assert_eq!(extents.len(), 1);
        live.extend(extents);
    }
}

#[rstest]
#[case(8, 1)]
#[case(11, 1)]
#[case(4, 2)]
fn small_writes_are_cut_no_more_than_free_space_demands(#[case] hole: u64, #[case] pieces: usize) {
    let holes = (0..6000).map(|nth| nth * 16 * BLOCK..(nth * 16 + hole) * BLOCK);
    let mut load = Load::with_free(Stupid, 400 * MIB, holes);
    for _ in 0..2000 {
        assert_eq!(load.write(8 * BLOCK).len(), pieces);
    }
    assert_eq!(load.placement.free_bytes(), (6000 * hole - 2000 * 8) * BLOCK);
}

#[test]
fn the_run_is_free_space_like_any_other() {
    let mut load = Load::new(Stupid, 64 * MIB);
    assert_eq!(load.write(BLOCK), [Range { start: 0, end: BLOCK }]);
    assert!(load.placement.run_bytes() > 0);
    let next = BLOCK..2 * BLOCK;
    assert_eq!(load.placement.give(next.clone()), Err(Error::DoubleFree(next)));
    let too_much = load.placement.take(64 * MIB, Tag::default(), 0);
    assert_eq!(too_much, Err(Error::NoSpace { wanted: 64 * MIB, free: 64 * MIB - BLOCK }));
    load.write(BLOCK);
    load.write(64 * MIB - 2 * BLOCK);
}

#[test]
fn each_lifetime_has_its_own_run_until_there_is_no_other_space() {
    let mut placement = Load::new(Stupid, 64 * MIB).placement;
    let [short, long] = [Lifetime::Short, Lifetime::Long].map(|it| Tag::default().lifetime(it));
    let starts =
        [short, long, short, long].map(|tag| placement.take(BLOCK, tag, 0).unwrap()[0].start);
    assert_eq!([starts[2] - starts[0], starts[3] - starts[1]], [BLOCK; 2]);

    let all_but_runs = placement.free_bytes() - placement.run_bytes();
    placement.take_apart(all_but_runs, long).unwrap();
    for _ in 0..placement.free_bytes() / BLOCK {
        placement.take(BLOCK, short, 0).unwrap();
    }
    assert_eq!(placement.take(BLOCK, long, 0), Err(Error::NoSpace { wanted: BLOCK, free: 0 }));
}
