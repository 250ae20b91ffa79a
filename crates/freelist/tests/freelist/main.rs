//! The crate's tests.

#![expect(clippy::single_range_in_vec_init, reason = "a list of extents may have just one")]

mod ceph;
mod damage;
#[path = "../../examples/free_extents/dump.rs"]
mod dump;
mod edges;
mod model;

use std::ops::Range;

use bluestore_freelist::{BitmapFreelist, Freelist, Result};
use bluestore_kvstore::{Batch, KvStore, MemKv, MergeRouter, Prefix};

const FIELDS: Prefix = Prefix::new(b'B');
const BITMAP: Prefix = Prefix::new(b'b');
const BLOCK: u64 = 4096;

fn empty_store() -> MemKv {
    MemKv::new(BitmapFreelist::register(MergeRouter::new()))
}

fn commit<T>(kv: &MemKv, change: impl FnOnce(&mut Batch) -> T) -> T {
    let mut batch = Batch::new();
    let outcome = change(&mut batch);
    kv.submit(&batch).unwrap();
    outcome
}

fn created(size: u64, block_size: u64) -> (MemKv, BitmapFreelist) {
    let kv = empty_store();
    let freelist = commit(&kv, |batch| BitmapFreelist::create(size, block_size, batch)).unwrap();
    (kv, freelist)
}

/// The free extents, as a fresh open finds them.
fn free(kv: &MemKv) -> Result<Vec<Range<u64>>> {
    BitmapFreelist::open(kv)?.free_extents(kv).collect()
}

/// The rows that mean something: a bitmap row of zeros is the same as none.
fn nonzero_rows(kv: &MemKv) -> Vec<(Vec<u8>, Vec<u8>)> {
    let rows = kv.scan(FIELDS, b"", None).chain(kv.scan(BITMAP, b"", None)).map(|row| row.unwrap());
    rows.filter(|(_, value)| value.iter().any(|&byte| byte != 0)).collect()
}
