//! One routed merge, and the folding of a group's batches into one.

use std::hint::black_box;

use bluestore::kvstore::{Batch, BitwiseXor, Int64Array, MergeRouter, Prefix};
use criterion::{BenchmarkId, Criterion, Throughput};
use fastrand::Rng;

const BITMAP: Prefix = Prefix::new(b'b');
const USAGE: Prefix = Prefix::new(b'T');
const SHARDS: Prefix = Prefix::new(b'O');

/// A batch like that of a 4 KiB overwrite, its rows drawn from `keys` of each kind.
fn overwrite(rng: &mut Rng, keys: u64) -> Batch {
    let (mut batch, mut key) = (Batch::new(), || rng.u64(..keys).to_be_bytes());
    batch.set(SHARDS, &key(), &[7; 256]);
    batch.merge(BITMAP, &key(), &1u128.to_le_bytes());
    batch.merge(BITMAP, &key(), &2u128.to_le_bytes());
    batch.merge(USAGE, b"usage", &[1; 48]);
    batch
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let router = MergeRouter::new().with(BITMAP, BitwiseXor).with(USAGE, Int64Array);

    let mut group = criterion.benchmark_group("merge-router/merge");
    for (name, prefix, len) in [("bitwise-xor", BITMAP, 16), ("int64-array", USAGE, 48)] {
        let (mut value, operand) = (vec![0; len], vec![1; len]);
        group.bench_function(name, |bencher| {
            bencher.iter(|| {
                router.merge(black_box(prefix), b"key", &mut value, black_box(&operand)).unwrap();
            });
        });
    }
    group.finish();

    let mut group = criterion.benchmark_group("merge-router/fold");
    for (name, keys) in [("repeated-keys", 64), ("distinct-keys", u64::MAX)] {
        for count in [1, 32, 1024] {
            let mut rng = Rng::with_seed(1);
            let batches: Vec<_> = (0..count).map(|_| overwrite(&mut rng, keys)).collect();
            group.throughput(Throughput::Elements(count));
            group.bench_function(BenchmarkId::new(name, count), |bencher| {
                bencher.iter(|| router.fold(black_box(&batches)).unwrap());
            });
        }
    }
    group.finish();
    criterion.final_summary();
}
