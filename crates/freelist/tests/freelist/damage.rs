use std::io;

use bluestore_freelist::{BitmapFreelist, Error, Freelist};
use proptest::prelude::*;
use rstest::rstest;

use crate::model::seeded;
use crate::{BITMAP, BLOCK, FIELDS, commit, created, empty_store, free};

/// Two segments and a part of a third.
const SIZE: u64 = 300 * BLOCK;
const NAMES: [&str; 4] = ["size", "blocks", "blocks_per_key", "bytes_per_block"];

#[test]
fn a_store_without_a_freelist_says_so() {
    assert!(matches!(BitmapFreelist::open(&empty_store()), Err(Error::Missing)));
}

#[test]
fn a_missing_short_or_impossible_field_is_named() {
    let [zero, odd, huge] = [0, SIZE + 1, u64::MAX].map(u64::to_le_bytes);
    for name in NAMES {
        for value in [None, Some(&[1][..]), Some(&zero), Some(&odd), Some(&huge)] {
            let (kv, _) = created(SIZE, BLOCK);
            commit(&kv, |batch| match value {
                Some(value) => batch.set(FIELDS, name.as_bytes(), value),
                None => batch.remove(FIELDS, name.as_bytes()),
            });
            let found = free(&kv);
            assert!(matches!(found, Err(Error::BadField { field }) if field == name), "{found:?}");
        }
    }
}

#[rstest]
#[case::short_key(&[0; 7], 16)]
#[case::key_inside_a_block(&1u64.to_be_bytes(), 16)]
#[case::key_inside_a_segment(&BLOCK.to_be_bytes(), 16)]
#[case::key_past_the_end(&(384 * BLOCK).to_be_bytes(), 16)]
#[case::short_value(&[0; 8], 15)]
#[case::long_value(&[0; 8], 17)]
fn a_bad_bitmap_row_ends_the_listing_with_an_error(#[case] bad: &[u8], #[case] len: usize) {
    let (kv, freelist) = created(SIZE, BLOCK);
    commit(&kv, |batch| batch.set(BITMAP, bad, &vec![0; len]));
    let last = freelist.free_extents(&kv).last();
    assert!(matches!(&last, Some(Err(Error::BadRow { key })) if key == bad), "{last:?}");
}

#[test]
fn padding_is_never_free_even_if_its_bits_are_lost() {
    let (kv, _) = created(SIZE, BLOCK);
    commit(&kv, |batch| batch.remove(BITMAP, &(256 * BLOCK).to_be_bytes()));
    assert_eq!(free(&kv).unwrap(), [0..SIZE]);
}

#[test]
fn a_failed_scan_is_an_error_and_not_free_space() {
    let (kv, freelist) = created(SIZE, BLOCK);
    kv.set_hook(|_| Err(io::Error::other("the disk is gone")));
    let listing: Vec<_> = freelist.free_extents(&kv).collect();
    assert!(matches!(listing[..], [Err(Error::Kv(_))]), "{listing:?}");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_bits_give_ordered_extents_within_the_size(rows in any::<[[u8; 16]; 3]>()) {
        let (kv, _) = created(SIZE, BLOCK);
        for (segment, bits) in (0..).zip(rows) {
            commit(&kv, |batch| batch.set(BITMAP, &(segment * 128 * BLOCK).to_be_bytes(), &bits));
        }
        let bounds: Vec<_> = free(&kv)?.iter().flat_map(|free| [free.start, free.end]).collect();
        prop_assert!(bounds.is_sorted_by(|a, b| a < b) && bounds.last() <= Some(&SIZE));
    }
}
