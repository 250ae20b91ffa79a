//! The freelist of an aged Ceph 16.2.15 BlueStore, and the free extents that Ceph reads from it.

use std::ops::Range;

use bluestore_freelist::Freelist;

use crate::{BLOCK, commit, created, dump, free, nonzero_rows};

const DUMP: &str = include_str!("../fixtures/ceph-freelist.txt");
const SIZE: u64 = 0x4004_d000;

fn free_according_to_ceph() -> Vec<Range<u64>> {
    let lines = DUMP.lines().filter_map(|line| line.strip_prefix("free ")?.split_once(' '));
    let numbers = lines.map(|(offset, len)| [offset, len].map(|n| n.parse::<u64>().unwrap()));
    numbers.map(|[offset, len]| offset..offset + len).collect()
}

#[test]
fn cephs_rows_read_as_cephs_free_extents() {
    let extents = free(&dump::load(DUMP).unwrap()).unwrap();
    assert_eq!(extents.len(), 486);
    assert_eq!(extents, free_according_to_ceph());
}

#[test]
fn writing_cephs_state_gives_cephs_rows() {
    let (kv, freelist) = created(SIZE, BLOCK);
    commit(&kv, |batch| freelist.allocate(0..SIZE, batch)).unwrap();
    for extent in free_according_to_ceph() {
        commit(&kv, |batch| freelist.release(extent, batch)).unwrap();
    }
    assert_eq!(nonzero_rows(&kv), nonzero_rows(&dump::load(DUMP).unwrap()));
}
