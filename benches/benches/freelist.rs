//! Putting a change of the freelist in a batch, and reading the whole list as a mount does.

use std::hint::black_box;

use bluestore::freelist::{BitmapFreelist, Freelist};
use bluestore::kvstore::{Batch, KvStore, MemKv, MergeRouter};
use criterion::{Criterion, Throughput};
use fastrand::Rng;

const DEVICE: u64 = 4 << 30;
const BLOCK: u64 = 4096;

/// A freelist in which each piece of `grain` bytes is allocated or free by the toss of a coin.
fn scattered(grain: u64) -> (MemKv, BitmapFreelist) {
    let (kv, mut batch) = (MemKv::new(BitmapFreelist::register(MergeRouter::new())), Batch::new());
    let freelist = BitmapFreelist::create(DEVICE, BLOCK, &mut batch).unwrap();
    let mut rng = Rng::with_seed(1);
    for start in (0..DEVICE).step_by(grain as usize).filter(|_| rng.bool()) {
        freelist.allocate(start..start + grain, &mut batch).unwrap();
    }
    kv.submit_sync(&batch).unwrap();
    (kv, freelist)
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("freelist/allocate");
    let freelist = BitmapFreelist::create(DEVICE, BLOCK, &mut Batch::new()).unwrap();
    for (name, length) in [("4k", BLOCK), ("64k", 64 << 10), ("4m", 4 << 20)] {
        let (mut rng, mut batch) = (Rng::with_seed(1), Batch::new());
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                let start = rng.u64(..(DEVICE - length) / BLOCK) * BLOCK;
                batch.clear();
                freelist.allocate(start..start + length, black_box(&mut batch)).unwrap();
            });
        });
    }
    group.finish();

    let mut group = criterion.benchmark_group("freelist/enumerate-4g");
    group.throughput(Throughput::Elements(DEVICE / BLOCK));
    for (name, grain) in [("4k-pieces", BLOCK), ("4m-pieces", 4 << 20)] {
        let (kv, freelist) = scattered(grain);
        group.bench_function(name, |bencher| {
            bencher.iter(|| freelist.free_extents(&kv).map(|extent| extent.unwrap().end).max());
        });
    }
    group.finish();
    criterion.final_summary();
}
