use rstest::rstest;

use super::*;
use crate::AllocatorKind::{Bitmap, Hybrid, Stupid, Tree};

#[rstest]
fn overwrites_are_consecutive_while_fresh_space_lasts(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let mut allocator = with_free(kind, 10_000, [1000..10_000]);
    let mut places: Vec<u64> = (0..1000).collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for next in 1000..10_000 {
        assert_eq!(take(allocator.as_mut(), blocks(1)), [next..next + 1]);
        let old = std::mem::replace(&mut places[rng.usize(..1000)], next);
        allocator.release(bytes(old..old + 1)).unwrap();
    }
}

#[test]
fn the_tree_turns_from_first_fit_to_best_fit_when_space_is_short() {
    let free = [0..50, 100..110, 200..206, 300..334];
    assert_eq!(take(with_free(Tree, 1000, free.clone()).as_mut(), blocks(6)), [0..6]);
    assert_eq!(take(with_free(Tree, 1010, free).as_mut(), blocks(6)), [200..206]);
}

#[rstest]
fn a_split_request_starts_with_the_long_extents(
    #[values(Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let mut allocator = with_free(kind, 1000, [0..3, 100..110, 200..240]);
    assert_eq!(take(allocator.as_mut(), blocks(50)), [200..240, 100..110]);
}

#[test]
fn the_bitmap_finds_space_in_any_region_from_any_hint() {
    const REGION: u64 = 512 * 512;
    let size = 3 * REGION + 77;
    for start in [0, REGION - 4, REGION, 2 * REGION + 600, size - 8] {
        for hint in [0, REGION - 1, REGION, 3 * REGION, size] {
            let mut allocator = with_free(Bitmap, size, [start..start + 8]);
            let taken = take(allocator.as_mut(), blocks(8).hint(hint * BLOCK));
            assert_eq!(taken.iter().map(|extent| extent.end - extent.start).sum::<u64>(), 8);
            assert_eq!(allocator.free_extents().count(), 0);
        }
    }
}

#[test]
fn the_bitmaps_memory_does_not_depend_on_what_is_free() {
    let shredded = with_free(Bitmap, 100_000, (0..50_000).map(|i| 2 * i..2 * i + 1));
    assert_eq!(shredded.memory_bytes(), with_free(Bitmap, 100_000, []).memory_bytes());
}

#[test]
fn the_hybrid_stops_growing_at_its_cap_and_keeps_the_long_extents_in_its_tree() {
    let cap = 20_000;
    let mut hybrid = AllocatorKind::build_hybrid(geometry(100_000), cap);
    release_all(hybrid.as_mut(), [90_000..90_100, 95_000..95_050]);
    let bitmap_bytes = with_free(Bitmap, 100_000, []).memory_bytes();
    assert!(hybrid.memory_bytes() < bitmap_bytes, "there is no bitmap before the first spill");

    release_all(hybrid.as_mut(), (0..40_000).map(|i| 2 * i..2 * i + 1));
    assert!((bitmap_bytes..cap as u64 + bitmap_bytes + 200).contains(&hybrid.memory_bytes()));
    // This is the tree's best fit. The bitmap would give the first.
    assert_eq!(take(hybrid.as_mut(), blocks(40)), [95_000..95_040]);
}
