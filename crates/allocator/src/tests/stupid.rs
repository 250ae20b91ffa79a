//! Each test asks for 6 blocks, which belong in bin 3, unless it says otherwise.

use super::*;

fn stupid(free: impl IntoIterator<Item = Range<u64>>) -> Box<dyn Allocator> {
    with_free(AllocatorKind::Stupid, 100_000, free)
}

fn six_from_500(free: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    take(stupid(free).as_mut(), blocks(6).hint(500 * BLOCK))
}

/// What each pass would find, in the order of the passes. Neither offset nor length gives that order.
const CANDIDATES: [Range<u64>; 4] = [900..940, 300..306, 600..602, 100..105];

#[test]
fn pass_1_takes_the_whole_length_from_the_hint_on() {
    assert_eq!(six_from_500(CANDIDATES), [900..906]);
}

#[test]
fn pass_2_takes_the_whole_length_below_the_hint() {
    assert_eq!(six_from_500(CANDIDATES[1..].to_vec()), [300..306]);
}

#[test]
fn pass_3_takes_a_part_from_the_hint_on() {
    assert_eq!(six_from_500(CANDIDATES[2..].to_vec()), [600..602, 100..104]);
}

#[test]
fn pass_4_takes_a_part_below_the_hint() {
    assert_eq!(six_from_500([50..52, 100..105]), [100..105, 50..51]);
}

#[test]
fn whole_passes_go_up_through_the_bins_and_take_the_first_fit_not_the_best() {
    assert_eq!(six_from_500([510..600, 610..615, 700..707, 800..806]), [700..706]);
    assert_eq!(six_from_500([10..100, 110..115, 200..207, 300..306]), [200..206]);
}

#[test]
fn part_passes_go_down_through_the_bins_and_take_the_first_fit_not_the_longest() {
    assert_eq!(six_from_500([510..511, 520..523, 700..704, 800..805])[0], 700..704);
    assert_eq!(six_from_500([10..11, 20..23, 200..204, 300..305])[0], 200..204);
}

#[test]
fn bin_3_holds_four_to_seven_blocks() {
    let first_for_one_block =
        |free: [Range<u64>; 2]| take(stupid(free).as_mut(), blocks(1))[0].start;
    assert_eq!(first_for_one_block([0..4, 100..103]), 100, "3 is in a lower bin than 4");
    assert_eq!(first_for_one_block([0..7, 100..104]), 0, "4 and 7 share a bin");
    assert_eq!(first_for_one_block([0..8, 100..107]), 100, "7 is in a lower bin than 8");
    assert_eq!(first_for_one_block([0..256, 1000..1255]), 1000, "255 is in a lower bin than 256");
    assert_eq!(
        first_for_one_block([0..50_000, 60_000..60_256]),
        0,
        "the last bin has no upper limit"
    );
}

#[test]
fn the_default_hint_is_the_end_of_the_last_allocation() {
    let mut allocator = stupid([0..1000]);
    assert_eq!(take(allocator.as_mut(), blocks(6).hint(500 * BLOCK)), [500..506]);
    allocator.release(bytes(500..506)).unwrap();
    assert!(allocator.allocate(blocks(1024).unit(1024 * BLOCK)).is_err());
    assert_eq!(take(allocator.as_mut(), blocks(6)), [506..512]);
}

#[test]
fn neighbours_merge_in_their_bin_and_move_up() {
    // 1 + 1 moves up to meet the 2, and 4 moves up to meet the other 4.
    let mut allocator = stupid([0..4, 4..6, 6..7, 7..8, 100..108]);
    assert_eq!(take(allocator.as_mut(), blocks(8)), [0..8]);
}

#[test]
fn neighbours_in_different_bins_do_not_merge() {
    assert_eq!(six_from_500([600..604, 604..606, 900..906]), [900..906]);
}

#[test]
fn a_merged_release_joins_neighbours_of_any_bin() {
    let mut allocator = stupid([600..602, 603..612, 900..912]);
    allocator.release_merged(bytes(602..603)).unwrap();
    assert_eq!(take(allocator.as_mut(), blocks(12).hint(0)), [600..612]);
}

#[test]
fn starts_are_aligned_and_leftovers_are_rebinned() {
    let mut allocator = stupid([13..37, 100..108]);
    assert_eq!(take(allocator.as_mut(), blocks(16).unit(16 * BLOCK)), [16..32]);
    // Left in bin 5, the leftovers would lose to the extent in bin 4.
    assert_eq!(take(allocator.as_mut(), blocks(3).hint(0)), [13..16]);
    assert_eq!(take(allocator.as_mut(), blocks(5).hint(0)), [32..37]);
}

#[test]
fn contiguous_pieces_are_joined_up_to_the_maximum_extent() {
    assert_eq!(six_from_500([600..604, 604..606]), [600..606]);
    let limited = blocks(6).max_extent(5 * BLOCK);
    assert_eq!(take(stupid([600..604, 604..606]).as_mut(), limited), [600..604, 604..606]);
}
