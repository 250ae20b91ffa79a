//! Transactions as bytes, and recordings of them.

use std::fs;
use std::path::Path;

use bluestore::{Compression, Condition, ErrorKind, Recording, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

/// Each kind of operation, and its bytes. They never change.
fn specimens() -> Vec<(Transaction, &'static [u8])> {
    let version = serde_json::from_str(r#"{"mount": 1, "number": 2}"#).unwrap();
    let one = |transaction: &mut Transaction, bytes: &'static [u8]| (transaction.clone(), bytes);
    vec![
        one(txn().create_collection(), b"\x00"),
        one(txn().remove_collection(), b"\x01"),
        one(txn().set_compression(Some(Compression::Zstd)), b"\x02\x01\x02"),
        one(txn().touch("a"), b"\x03\x01a"),
        one(txn().create("a"), b"\x04\x01a"),
        one(txn().remove("a"), b"\x05\x01a"),
        one(txn().write("a", 300, "d"), b"\x06\x01a\xac\x02\x01d"),
        one(txn().zero("a", 1, 2), b"\x07\x01a\x01\x02"),
        one(txn().truncate("a", 1), b"\x08\x01a\x01"),
        one(txn().rename("a", "b"), b"\x09\x01a\x01b"),
        one(txn().clone_object("a", "b"), b"\x0a\x01a\x01b"),
        one(txn().clone_range("a", 1, 2, "b", 3), b"\x0b\x01a\x01\x02\x01b\x03"),
        one(txn().attr_set("a", "k", "v"), b"\x0c\x01a\x01k\x01v"),
        one(txn().attr_remove("a", "k"), b"\x0d\x01a\x01k"),
        one(txn().attr_clear("a"), b"\x0e\x01a"),
        one(txn().omap_set("a", "k", "v"), b"\x0f\x01a\x01k\x01v"),
        one(txn().omap_remove("a", "k"), b"\x10\x01a\x01k"),
        one(txn().omap_remove_range("a", "k", "l"), b"\x11\x01a\x01k\x01l"),
        one(txn().omap_clear("a"), b"\x12\x01a"),
        one(txn().omap_set_header("a", "v"), b"\x13\x01a\x01v"),
        one(txn().require("a", Condition::Exists), b"\x14\x01a\x00"),
        one(txn().require("a", Condition::Absent), b"\x14\x01a\x01"),
        one(txn().require("a", Condition::Unchanged(version)), b"\x14\x01a\x02\x01\x02"),
        one(txn().require("a", Condition::attribute("k", None)), b"\x14\x01a\x03\x01k\x00"),
        one(
            txn().require("a", Condition::omap("k", Some("v".into()))),
            b"\x14\x01a\x04\x01k\x01\x01v",
        ),
        one(txn().rename_from("c", "a", "b"), b"\x15\x01c\x01a\x01b"),
        one(txn().clone_object_from("c", "a", "b"), b"\x16\x01c\x01a\x01b"),
        one(txn().clone_range_from("c", "a", 1, 2, "b", 3), b"\x17\x01c\x01a\x01\x02\x01b\x03"),
        one(txn().assign_version(7), b"\x18\x07"),
        one(txn().hint_lifetime(bluestore::Lifetime::Short), b"\x19\x01"),
        one(txn().hint_lifetime(bluestore::Lifetime::Extreme), b"\x19\x04"),
        one(txn().thaw("a"), b"\x1b\x01a"),
        one(txn().set_quota(Some(7)), b"\x1c\x01\x07"),
        one(txn().tolerate_damage(), b"\x1d"),
        one(txn().mark_lost("a", 1, 2), b"\x1e\x01a\x01\x02"),
    ]
}

#[test]
fn every_operation_keeps_its_bytes_and_survives_json() -> Result {
    for (transaction, bytes) in specimens() {
        let bytes = [b"\x01\x01", bytes].concat();
        assert_eq!(transaction.to_bytes(), bytes);
        assert_eq!(Transaction::from_bytes(&bytes)?, transaction);
        let json = serde_json::to_string(&transaction)?;
        assert_eq!(serde_json::from_str::<Transaction>(&json)?, transaction);
    }
    let json = r#"{"version":1,"operations":[{"truncate":{"name":[97],"size":2}}]}"#;
    assert_eq!(serde_json::to_string(txn().truncate("a", 2))?, json);
    Ok(())
}

#[rstest]
#[case(b"", "cut short")]
#[case(b"\x02\x00", "it has version 2")]
#[case(b"\x01\x00x", "1 bytes follow")]
#[case(b"\x01\x01\x7f", "of a later release")]
#[case(b"\x01\xff\xff\xff\xff\xff\xff\xff\xff\x7f", "cut short")]
#[case(b"\x01\x01\x03\xff\xff\xff\xff\xff\xff\xff\xff\x7f", "cut short")]
fn bad_bytes_are_refused_with_the_reason(#[case] bytes: &[u8], #[case] reason: &str) {
    fails!(Transaction::from_bytes(bytes), ErrorKind::BadEncoding(why) if why.contains(reason));
}

#[test]
fn what_decodes_after_random_damage_encodes_to_its_equal() {
    let all: Transaction = specimens().iter().flat_map(|(one, _)| one.operations()).collect();
    let (mut rng, mut decoded) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..5000 {
        let mut bytes = all.to_bytes();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        if let Ok(found) = Transaction::from_bytes(&bytes) {
            assert_eq!(Transaction::from_bytes(&found.to_bytes()).unwrap(), found);
            decoded += 1;
        }
    }
    assert!((500..4500).contains(&decoded), "{decoded}");
}

fn record(file: &Path, with_data: bool) -> Result {
    let (file, with_data) = (file.to_str().unwrap(), with_data.to_string());
    let store =
        Rig::new(16 * MIB).start(&[("record_transactions", file), ("record_data", &with_data)]);
    let unchanged = Condition::Unchanged(store.version(C, "o")?);
    store.commit(
        C,
        txn().require("o", unchanged).touch("o").touch("p").omap_set("p", "k", "secret"),
    )?;
    store.commit(C, txn().remove("refused")).unwrap_err();
    let mut upload = store.upload(C, "o")?;
    upload.append(text(1, MIB))?;
    upload.finish()?.wait()?;
    store.upload(C, "abandoned")?.append("secret")?;
    store.split_collection(C, "d", |name| name == b"o")?;
    Ok(store.merge_collection(C, "d")?)
}

fn replay(bytes: &[u8]) -> bluestore::Result<Store> {
    let store = Rig::new(16 * MIB).mount(&[("allocator", "bitmap")]);
    for recorded in Recording::new(bytes)? {
        let (collection, transaction) = recorded?;
        store.commit(&collection, &transaction)?;
    }
    Ok(store)
}

#[rstest]
fn a_replay_ends_with_the_same_objects(#[values(false, true)] with_data: bool) -> Result {
    let folder = tempfile::tempdir()?;
    record(&folder.path().join("r"), with_data)?;
    let bytes = fs::read(folder.path().join("r"))?;
    assert_eq!(bytes.windows(6).any(|it| it == b"secret"), with_data);

    let store = replay(&bytes)?;
    assert_eq!(
        (store.collections()?, names(&store, "d")),
        (vec!["d".into()], vec!["o".into(), "p".into()])
    );
    let (data, value) =
        (store.read("d", "o", 0, u64::MAX)?, store.omap_get("d", "p", "k")?.unwrap());
    assert_eq!((data.len() as u64, value.len()), (MIB, 6));
    assert_eq!((data == text(1, MIB), value == "secret"), (with_data, with_data));

    let mut damaged = bytes.clone();
    *damaged.last_mut().unwrap() ^= 1;
    for (bad, reason) in
        [(&damaged[..], "damaged"), (&bytes[..bytes.len() - 1], "middle"), (b"", "another kind")]
    {
        fails!(replay(bad), ErrorKind::BadRecording(why) if why.contains(reason));
    }
    Ok(())
}

/// The fixture records the import of a backup that has a clone. It is never written again.
#[test]
fn an_old_recording_replays_whole() -> Result {
    let store = replay(include_bytes!("../fixtures/recording-1"))?;
    assert_eq!(store.collections()?, ["disks", "empty", "snapshots"]);
    assert_eq!(store.stat_collection("empty")?.compression, Some(Compression::Zstd));
    assert_eq!(store.stat("disks", b"\xff/..")?.size, 0);
    let base: Vec<u8> = (0..10_000).map(|at| (at % 251) as u8).collect();
    let clone = patched(&base, 4096, b"own").to_vec();
    for (collection, name, start) in [("disks", "base", base), ("snapshots", "monday", clone)] {
        assert!(store.read(collection, name, 0, 10_000)? == start);
        assert_eq!(store.read(collection, name, 1 << 30, 99)?, "far");
        assert_eq!(store.attr_get(collection, name, "colour")?.unwrap(), "blue");
        assert_eq!(store.omap_get(collection, name, "key")?.unwrap(), "value");
        assert_eq!(store.omap_get_header(collection, name)?.unwrap(), "header");
    }
    Ok(())
}
