//! Changing and searching the extent map of objects from 4 MiB to 1 TiB, through the store.

mod support;

use bluestore::{CommitMode, Transaction};
use criterion::{BenchmarkId, Criterion, Throughput};

use crate::support::{COLLECTION, store, zeros};

const BLOCK: u64 = 4096;
/// Each object holds this many blocks, evenly spread over its size.
const BLOCKS: u64 = 1024;
/// Writes to a transaction, so that the commit is a small part of their cost.
const WRITES: u64 = 16;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("extent-map");
    let (store, data) = (store(CommitMode::Journal), zeros(BLOCK));
    let mut rng = fastrand::Rng::with_seed(1);
    for (name, size) in [("4m", BLOCKS * BLOCK), ("1g-sparse", 1 << 30), ("1t-sparse", 1 << 40)] {
        let stride = size / BLOCKS;
        let write = |blocks: &mut dyn Iterator<Item = u64>| {
            let mut txn = Transaction::new();
            for block in blocks {
                txn.write(name, block * stride, data.clone());
            }
            store.commit(COLLECTION, &txn).unwrap();
        };
        // Out of order, so that neighbours in the object are not neighbours on the device.
        let mut blocks: Vec<_> = (0..BLOCKS).collect();
        rng.shuffle(&mut blocks);
        write(&mut blocks.into_iter());
        store.drain().unwrap();

        group.throughput(Throughput::Elements(1));
        group.bench_function(BenchmarkId::new("read-4k", name), |bencher| {
            bencher
                .iter(|| store.read(COLLECTION, name, rng.u64(..BLOCKS) * stride, BLOCK).unwrap());
        });
        group.throughput(Throughput::Elements(BLOCKS));
        group.bench_function(BenchmarkId::new("list-extents", name), |bencher| {
            bencher.iter(|| store.extents(COLLECTION, name, 0..size, BLOCKS as usize).unwrap());
        });
        group.throughput(Throughput::Elements(WRITES));
        group.bench_function(BenchmarkId::new("overwrite-4k", name), |bencher| {
            bencher.iter(|| write(&mut (0..WRITES).map(|_| rng.u64(..BLOCKS))));
        });
    }
    group.finish();
    criterion.final_summary();
}
