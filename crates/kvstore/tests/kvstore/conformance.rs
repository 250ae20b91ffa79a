use bluestore_kvstore::{MemKv, conformance};

#[test]
fn the_store_in_memory_conforms() {
    conformance::run(MemKv::new);
    let mut seed = 0;
    conformance::run_restarts(MemKv::new, |kv| {
        seed += 1;
        kv.power_cycle(seed);
        kv
    });
}

#[cfg(feature = "rocksdb")]
#[rstest::rstest]
fn rocksdb_conforms(#[values(true, false)] wal: bool) {
    use bluestore_kvstore::{KvStore, RocksKv};

    use crate::rocks::{crash_image, smallest};

    let scratch = tempfile::tempdir().unwrap();
    let folder = |n: u32| scratch.path().join(n.to_string());
    let mut n = 0;
    conformance::run(|router| {
        n += 1;
        RocksKv::create(folder(n), router, &smallest(wal)).unwrap()
    });

    n += 1;
    let first = folder(n);
    conformance::run_restarts(
        |router| RocksKv::create(first, router, &smallest(wal)).unwrap(),
        |kv| {
            crash_image(&folder(n), &folder(n + 1));
            n += 1;
            RocksKv::open(folder(n), kv.router().clone(), &smallest(wal)).unwrap()
        },
    );
}
