//! Searches stay short on an aged device. The measure is what they examine, not time.

use rstest::rstest;

use super::*;
use crate::AllocatorKind::{Bitmap, Hybrid, Stupid, Tree};
use crate::probe::EXAMINED;

fn counted(allocator: &mut dyn Allocator, request: Request) -> (Vec<Range<u64>>, u64) {
    EXAMINED.set(0);
    (take(allocator, request), EXAMINED.get())
}

#[rstest]
fn churn_at_90_percent_full_keeps_searches_short_and_writes_whole(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    const SIZE: u64 = 1 << 20;
    let mut allocator = with_free(kind, SIZE, [0..SIZE]);
    let mut rng = fastrand::Rng::with_seed(90);
    let (mut objects, mut samples) = (Vec::new(), Vec::new());
    for _ in 0..200_000 {
        while allocator.free_bytes() < SIZE * BLOCK / 10 {
            let victim: Vec<_> = objects.swap_remove(rng.usize(..objects.len()));
            release_all(allocator.as_mut(), victim);
        }
        let bits = rng.u32(..=7);
        let (extents, examined) = counted(allocator.as_mut(), blocks(rng.u64(1..=1 << bits)));
        samples.push((extents.len(), examined));
        objects.push(extents);
    }
    let aged = &mut samples[150_000..];
    aged.sort_by_key(|&(_, examined)| examined);
    let (_, p99) = aged[aged.len() * 99 / 100];
    let extents =
        aged.iter().map(|&(extents, _)| extents).sum::<usize>() as f64 / aged.len() as f64;
    let free_extents = allocator.free_extents().count();
    assert!(free_extents > 5000, "only {free_extents} free extents: the device has not aged");
    assert!(p99 < 500, "p99 of {p99} examined, of {free_extents} free extents");
    assert!(extents < 2.0, "{extents} extents per write");
}

#[rstest]
fn a_lone_fit_is_found_without_visiting_the_near_misses(
    #[values(Stupid, Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let near_misses = (0..100_000).map(|i| 8 * i..8 * i + 6);
    let mut allocator = with_free(kind, 900_000, near_misses.chain([800_000..800_007]));
    let (extents, examined) = counted(allocator.as_mut(), blocks(7));
    assert_eq!(extents, [800_000..800_007]);
    assert!((1..200).contains(&examined), "{examined} examined");
}
