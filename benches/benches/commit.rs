//! What a commit costs in CPU and hand-offs between threads, with no device to wait for.

mod support;

use bluestore::{CommitMode, Transaction};
use criterion::{BenchmarkId, Criterion, Throughput};

use crate::support::{COLLECTION, store, zeros};

const OBJECT_SIZE: u64 = 4 << 20;
const DEPTH: u64 = 256;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for mode in [CommitMode::Journal, CommitMode::KvLog] {
        let store = store(mode);
        store.commit(COLLECTION, Transaction::new().write("o", 0, zeros(OBJECT_SIZE))).unwrap();
        let mut group = criterion.benchmark_group(format!("commit/{mode}"));
        for (path, size) in [("direct-4k", 4096), ("deferred-512", 512)] {
            let (data, mut rng) = (zeros(size), fastrand::Rng::with_seed(1));
            let mut overwrite = || {
                let mut txn = Transaction::new();
                txn.write("o", rng.u64(..OBJECT_SIZE / size) * size, data.clone());
                txn
            };
            group.throughput(Throughput::Elements(1));
            group.bench_function(BenchmarkId::new(path, "commit"), |bencher| {
                bencher.iter(|| store.commit(COLLECTION, &overwrite()).unwrap());
            });
            let mut submit = || store.submit(COLLECTION, &overwrite()).unwrap();
            group.bench_function(BenchmarkId::new(path, "submit-and-wait"), |bencher| {
                bencher.iter(|| submit().wait().unwrap());
            });
            group.throughput(Throughput::Elements(DEPTH));
            group.bench_function(BenchmarkId::new(path, format!("{DEPTH}-at-once")), |bencher| {
                bencher.iter(|| {
                    (1..DEPTH).for_each(|_| drop(submit()));
                    submit().wait().unwrap();
                });
            });
        }
    }
    criterion.final_summary();
}
