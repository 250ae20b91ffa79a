//! Options by name, sizes as people type them, and the defaults.

use bluestore::allocator::AllocatorKind;
use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{DeviceKind, Geometry};
use bluestore::{Compression, ErrorKind, MkfsOptions, Options, parse_size};
use rstest::rstest;

use crate::rig::*;

#[test]
fn sizes_are_read_as_people_type_them() {
    let good = [
        ("0", 0),
        ("4096", 4096),
        ("4k", 4096),
        ("4K", 4096),
        ("4KiB", 4096),
        ("4kB", 4000),
        ("1.5G", 3 << 29),
        ("1 GiB", GIB),
        (" 16T ", 16 << 40),
        ("18446744073709551615", u64::MAX),
    ];
    for (text, size) in good {
        assert_eq!(parse_size(text).ok(), Some(size), "{text:?}");
    }
    for text in ["", "k", "-1", "1.5", "4x", "4kk", "1,5G", "16777216T", "18446744073709551616"] {
        let error = fails!(parse_size(text), ErrorKind::BadValue { .. });
        assert!(error.to_string().starts_with(&format!("{text:?} is not a valid size")), "{error}");
    }
}

#[test]
fn options_are_set_by_name() {
    let set = options(&[
        ("allocator", "bitmap"),
        ("cache_size", "1.5G"),
        ("compression", "ZSTD"),
        ("discard", "on"),
        ("queue_depth", "7"),
    ]);
    assert_eq!((set.allocator, set.cache_size), (AllocatorKind::Bitmap, 3 << 29));
    assert_eq!(set.compression, Some(Compression::Zstd));
    assert_eq!((set.engine.discard, set.device.queue_depth.get()), (true, 7));
}

#[test]
fn a_bad_option_says_what_would_do_and_changes_nothing() {
    let mut options = Options::default();
    let error = fails!(options.set("cache", "1"), ErrorKind::UnknownOption(_));
    for name in Options::names() {
        assert!(error.to_string().contains(name));
        fails!(options.set(name, ""), ErrorKind::BadValue { what, .. } if what == name);
    }
    for count in ["0", "65536", "-1"] {
        let error = fails!(options.set("queue_depth", count), ErrorKind::BadValue { .. });
        assert!(error.to_string().ends_with("expected a number from 1 to 65535"), "{error}");
    }
    assert_eq!(format!("{options:?}"), format!("{:?}", Options::default()));
}

#[rstest]
#[case::flash(DeviceKind::Flash, &[], 0)]
#[case::disk(DeviceKind::Rotational, &[], 60 * KIB)]
#[case::overridden(DeviceKind::Rotational, &[("prefer_deferred_size", "0")], 0)]
fn small_writes_are_deferred_on_disks_only(
    #[case] kind: DeviceKind,
    #[case] settings: Settings<'_>,
    #[case] deferred: u64,
) -> Result {
    let device = SimDevice::with_geometry(Geometry::new(16 * MIB, 512, kind)?, 1);
    let mut store = Rig::on(device, &MkfsOptions::default()).start(settings);
    store.commit(C, txn().write("a", 0, noise(1, 60 * KIB)).write("b", 0, noise(2, 64 * KIB)))?;
    assert_eq!(counter(&store, "deferred_bytes"), deferred);
    assert_eq!(counter(&store, "direct_bytes"), 124 * KIB - deferred);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn rocksdb_takes_its_own_options_and_an_unsafe_one_is_refused_by_name() -> Result {
    let error = Options::default().set("rocksdb_options", "max_open_files=9,ttl=1").unwrap_err();
    assert!(error.to_string().contains(r#""ttl" is refused"#), "{error}");

    let rig = WholeRig::new(64 * MIB, None, bluestore::CommitMode::KvLog);
    let memory = |settings: Settings<'_>| {
        let store = rig.try_mount(settings)?;
        let before = store.metrics().gauges["kv_memory_bytes"];
        store.commit(C, txn().touch("o").omap_set("o", "k", noise(1, KIB)))?;
        anyhow::Ok(before)
    };
    // A memtable's filter is there from the start, and is a fiftieth of its size.
    let plain = memory(&[])?;
    assert!(memory(&[("rocksdb_options", "write_buffer_size=500M")])? > plain + 9 * MIB);
    Ok(())
}
