use std::ops::Range;

use bluestore_freelist::{BitmapFreelist, Error, Freelist};
use bluestore_kvstore::Batch;

use crate::{BLOCK, commit, created, free, nonzero_rows};

const GIB: u64 = 1 << 30;

#[test]
fn odd_sizes_fill_expand_and_fill_without_losing_a_block() {
    let sizes = [1, 2, 127, 128, 129, 256, 1000].map(|blocks| blocks * BLOCK);
    let sizes: Vec<_> = sizes.iter().flat_map(|size| [*size, size + BLOCK - 1]).collect();
    for (index, &small) in sizes.iter().enumerate() {
        for &large in &sizes[index..] {
            let (old_end, new_end) = (small - small % BLOCK, large - large % BLOCK);
            let (kv, mut freelist) = created(small, BLOCK);
            assert_eq!(free(&kv).unwrap(), [0..old_end]);
            commit(&kv, |batch| freelist.allocate(0..old_end, batch)).unwrap();

            commit(&kv, |batch| freelist.expand(large, batch)).unwrap();
            let gained = (old_end < new_end).then_some(old_end..new_end);
            assert_eq!(free(&kv).unwrap(), gained.as_slice());
            commit(&kv, |batch| freelist.allocate(old_end..new_end, batch)).unwrap();
            assert_eq!(free(&kv).unwrap(), []);

            commit(&kv, |batch| freelist.release(0..new_end, batch)).unwrap();
            assert_eq!(nonzero_rows(&kv), nonzero_rows(&created(large, BLOCK).0));
        }
    }
}

#[test]
fn extents_over_four_gib_are_allocated_and_released_at_once() {
    let (kv, freelist) = created(16 * GIB, BLOCK);
    commit(&kv, |batch| freelist.allocate(BLOCK..10 * GIB + BLOCK, batch)).unwrap();
    commit(&kv, |batch| freelist.release(GIB..6 * GIB, batch)).unwrap();
    assert_eq!(free(&kv).unwrap(), [0..BLOCK, GIB..6 * GIB, 10 * GIB + BLOCK..16 * GIB]);
}

#[test]
fn the_largest_freelist_works_at_its_far_end() {
    let size = u64::MAX - 128 * BLOCK + 1;
    let (kv, freelist) = created(size, BLOCK);
    commit(&kv, |batch| freelist.allocate(size - BLOCK..size, batch)).unwrap();
    assert_eq!(free(&kv).unwrap(), [0..size - BLOCK]);
}

#[test]
fn applying_a_change_twice_undoes_it() {
    let (kv, freelist) = created(GIB, BLOCK);
    for _ in 0..2 {
        commit(&kv, |batch| freelist.allocate(BLOCK..300 * BLOCK, batch)).unwrap();
    }
    assert_eq!(free(&kv).unwrap(), [0..GIB]);
}

#[test]
fn refused_and_empty_requests_leave_the_batch_alone() {
    let (_, mut freelist) = created(10 * BLOCK, BLOCK);
    let batch = &mut Batch::new();
    for extent in [1..BLOCK, 0..BLOCK + 1] {
        assert!(matches!(freelist.allocate(extent, batch), Err(Error::Misaligned { .. })));
    }
    for extent in [0..11 * BLOCK, 0..u64::MAX, Range { start: BLOCK, end: 0 }] {
        assert!(matches!(freelist.release(extent, batch), Err(Error::OutOfRange { .. })));
    }
    assert!(matches!(freelist.expand(9 * BLOCK, batch), Err(Error::Shrink { .. })));
    assert!(matches!(freelist.expand(u64::MAX, batch), Err(Error::BadSize { .. })));
    for block_size in [0, 1000] {
        let refused = BitmapFreelist::create(GIB, block_size, batch);
        assert!(matches!(refused, Err(Error::BadBlockSize { .. })));
    }
    assert!(matches!(BitmapFreelist::create(BLOCK - 1, BLOCK, batch), Err(Error::BadSize { .. })));
    freelist.allocate(BLOCK..BLOCK, batch).unwrap();
    freelist.expand(10 * BLOCK + 1, batch).unwrap();

    assert!(batch.is_empty());
    assert_eq!(freelist.size(), 10 * BLOCK);
}
