//! Replacing an object piece by piece.

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{ErrorKind, Limit};
use rstest::rstest;

use crate::rig::*;

#[test]
fn an_upload_replaces_the_object_when_it_is_finished() -> Result {
    let mut store = store();
    store.commit(C, txn().write("a", 0, "old").attr_set("a", "k", "v"))?;
    let mut upload = store.upload(C, "a")?;
    upload.append(noise(1, 100_000))?;
    upload.skip(MIB)?;
    upload.append("end")?;
    upload.skip(2)?;
    fails!(upload.skip(u64::MAX), ErrorKind::TooLarge { limit: Limit::ObjectSize, .. });
    assert_holds(&store, "a", b"old");
    assert_eq!(names(&store, C), ["a"]);

    upload.finish()?.wait()?;
    assert_holds(&store, "a", &patched(&noise(1, 100_000), 100_000 + MIB, b"end\0\0"));
    assert_eq!(store.attr_get(C, "a", "k")?, None);
    assert_eq!((store.statfs()?.objects, allocated(&store)), (1, 26 * BLOCK));
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn an_upload_that_does_not_fit_is_dropped_without_a_trace() -> Result {
    let mut store = Rig::new(4 * MIB).start(&[]);
    store.commit(C, txn().write("a", 0, "old"))?;
    let before = store.statfs()?;
    let mut upload = store.upload(C, "a")?;
    upload.append(noise(1, 3 * MIB))?;
    let error = fails!(upload.append(noise(2, MIB)), ErrorKind::NoSpace { .. });
    assert!(error.to_string().starts_with("upload c/a: the store is full"), "{error}");
    drop(upload);
    assert_eq!(store.statfs()?, before);
    assert_holds(&store, "a", b"old");
    assert_clean(&mut store);
    Ok(())
}

#[rstest]
fn a_crash_during_an_upload_leaves_the_old_object_and_no_leak(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let rig = Rig::with(16 * MIB, commit, BLOCK);
    let store = rig.start(&[]);
    store.commit(C, txn().write("a", 0, "old"))?;
    let before = store.statfs()?;
    let mut upload = store.upload(C, "a")?;
    upload.append(noise(1, MIB))?;
    store.drain()?;
    upload.append(noise(2, MIB))?;
    rig.device.power().cut();
    drop(upload);
    drop(store);
    rig.device.power_cycle();
    assert_eq!(rig.rows(b'U').len(), 1);
    rig.kv.power_cycle(1);

    let mut store = rig.mount(&[]);
    assert_holds(&store, "a", b"old");
    assert_eq!(store.statfs()?, before);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn an_upload_needs_its_collection_from_start_to_end() -> Result {
    let store = store();
    fails!(store.upload("none", "a"), ErrorKind::NoSuchCollection);
    let upload = store.upload(C, "empty")?;
    fails!(store.commit(C, txn().remove_collection()), ErrorKind::UploadInProgress);
    fails!(store.merge_collection(C, "d"), ErrorKind::UploadInProgress);
    upload.finish()?.wait()?;
    assert_holds(&store, "empty", b"");
    Ok(())
}

#[test]
fn an_upload_carries_attributes_and_an_omap_and_can_be_named_last() -> Result {
    let mut store = store();
    let mut upload = store.upload(C, "")?;
    upload.attr_set("k", "attribute")?;
    upload.omap_set("k", "entry")?;
    upload.omap_set_header("header")?;
    fails!(upload.rename([0; 4097]), ErrorKind::TooLarge { limit: Limit::ObjectName, .. });
    upload.rename("a")?;
    upload.finish()?.wait()?;

    assert_eq!(names(&store, C), ["a"]);
    let found = [
        store.attr_get(C, "a", "k")?,
        store.omap_get(C, "a", "k")?,
        store.omap_get_header(C, "a")?,
    ];
    assert_eq!(found.map(Option::unwrap), ["attribute", "entry", "header"]);
    assert_clean(&mut store);
    Ok(())
}
