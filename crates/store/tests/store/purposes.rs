//! What the allocator and the device are told of each request, and what is counted of it.

use std::ops::Range;
use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::allocator::{AllocatorKind, Recorder};
use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{self, BlockDevice, Completion, Geometry, IoContext, Request};
use bluestore::{Lifetime, Parts, Purpose, Store, Tag};
use parking_lot::Mutex;
use rstest::rstest;

use crate::rig::*;

/// A device with only the methods that it must have, which notes the tags of data.
struct Noting {
    inner: Arc<SimDevice>,
    data: Mutex<Vec<(u64, Tag)>>,
}

impl BlockDevice for Noting {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }
    fn submit(&self, io: IoContext, done: Completion) {
        for request in io.requests() {
            let read = matches!(request, Request::Read { .. });
            let read = read.then(|| (request.range().start, request.tag()));
            let all = request.buffers().map(|(at, _, tag)| (at, tag)).chain(read);
            self.data.lock().extend(all.filter(|(_, tag)| tag.collection.is_some()));
        }
        self.inner.submit(io, done);
    }
    fn flush(&self) -> blockdev::Result<()> {
        self.inner.flush()
    }
    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.inner.discard(extents, done);
    }
}

#[rstest]
fn every_request_is_counted_under_its_purpose(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(None, Some(32 * MIB))] db_size: Option<u64>,
) -> Result {
    let rig = WholeRig::new(64 * MIB, db_size, commit);
    let devices: Vec<_> = [&rig.main].into_iter().chain(&rig.db).collect();
    let before: Vec<_> = devices.iter().map(|device| device.traffic()).collect();
    let store = rig.try_mount(&[("cache_size", "0"), ("max_delay_ms", "3600000")])?;
    store.commit(C, txn().write("o", 0, noise(1, 10 * BLOCK)))?;
    settle(&store);
    store.commit(C, txn().write("o", 100, "a small overwrite"))?;
    store.drain()?;

    let [data, deferred] = [Purpose::Data, Purpose::Deferred].map(|it| store.traffic().of(it));
    assert_eq!((data.writes, data.bytes_written, data.reads), (1, 10 * BLOCK, 1));
    assert_eq!((deferred.writes, deferred.bytes_written), (1, BLOCK));
    let journal = store.db_traffic().unwrap_or(store.traffic()).of(Purpose::Journal);
    assert_eq!([journal.writes > 0, journal.flushes > 0], [commit == Journal; 2]);

    // RocksDB may still be at work.
    eventually("the counts agree with the devices' own", || {
        let theirs = devices.iter().zip(&before).map(|(it, before)| it.traffic().since(before));
        theirs.eq([store.traffic()].into_iter().chain(store.db_traffic()))
    });
    let counters = store.metrics().counters;
    assert!(
        counters.iter().all(|(name, &count)| {
            count == 0 || !name.ends_with("_other") || name.ends_with("_rocksdb_other")
        }),
        "a request has no purpose: {counters:?}"
    );
    for device in &["device", "db_device"][..devices.len()] {
        for count in ["reads", "writes", "bytes_read", "bytes_written", "flushes"] {
            let part = |purpose| counters.get(&*format!("{device}_{count}_{purpose}"));
            let total = counters[&*format!("{device}_{count}")];
            assert!(total > 0 && total == Purpose::ALL.iter().filter_map(part).sum::<u64>());
        }
    }
    Ok(())
}

#[test]
fn a_device_is_told_the_collection_and_the_lifetime_of_data() -> Result {
    let rig = WholeRig::new(64 * MIB, None, Journal);
    let device = Arc::new(Noting { inner: rig.main.clone(), data: Mutex::default() });
    let store = Store::mount_on(Parts::on(device.clone()), &options(NO_CACHE))?;
    let tag_at = |address| device.data.lock().iter().rfind(|it| it.0 == address).unwrap().1;

    let mut both = txn();
    both.write("plain", 0, noise(1, BLOCK)).hint_lifetime(Lifetime::Short);
    store.commit(C, both.write("short", 0, noise(2, BLOCK)))?;
    store.commit("other", txn().create_collection().write("o", 0, noise(3, BLOCK)))?;
    let others = store.placements("other", "o", 0..BLOCK, 1)?[0].physical.clone();
    let [plain, short] = ["plain", "short"].map(|name| address_of(&store, name, 0));
    let ours = Tag::new(Purpose::Data).collection(tag_at(plain).collection);
    assert_eq!([tag_at(plain), tag_at(short)], [ours, ours.lifetime(Lifetime::Short)]);
    assert_ne!(tag_at(others[0].start).collection, ours.collection);

    store.commit(C, txn().hint_lifetime(Lifetime::Long).write("short", 1, "x"))?;
    settle(&store);
    assert_eq!(tag_at(short), ours.purpose(Purpose::Deferred).lifetime(Lifetime::Long));
    store.read(C, "short", 0, 1)?;
    assert_eq!(tag_at(short), ours);
    assert!(counter(&store, "device_flushes_journal") > 0);
    Ok(())
}

#[rstest]
#[case("1M", "for data lifetime short\n")]
#[case("0", "for data lifetime short collection ")]
fn an_allocator_is_told_what_space_is_for(#[case] ahead: &str, #[case] small: &str) -> Result {
    let (rig, log) = (WholeRig::new(64 * MIB, None, Journal), tempfile::NamedTempFile::new()?);
    let file = log.reopen()?;
    let parts = rig
        .parts()
        .allocator(|size| Box::new(Recorder::new(AllocatorKind::Tree.build(size), file)));
    let store = Store::mount_on(parts, &options(&[("allocate_ahead", ahead)]))?;
    store.commit(C, txn().hint_lifetime(Lifetime::Short).write("a", 0, noise(1, BLOCK)))?;
    store.commit(C, txn().hint_lifetime(Lifetime::Long).write("b", 0, noise(2, 128 * KIB)))?;
    store.commit(C, txn().omap_set("b", "k", noise(3, MIB)).omap_set("b", "l", noise(4, MIB)))?;
    store.unmount()?;

    let log = std::fs::read_to_string(log)?;
    let large = "allocate 131072 hint 0 for data lifetime long collection ";
    assert!([small, large, "for bluefs_reserve"].iter().all(|it| log.contains(it)), "{log}");
    assert!(log.lines().filter(|it| it.starts_with("allocate")).all(|it| it.contains(" for ")));
    Ok(())
}
