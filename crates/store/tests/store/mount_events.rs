//! What a mount says that it did.

use bluestore::MountEvent::{Damaged, DbDropped, DbReplayed, Dropped, RemovedUploads, Replayed};
use bluestore::{CommitMode, ErrorKind, Record, kvstore};

use crate::rig::*;

fn rig() -> WholeRig {
    WholeRig::new(32 * MIB, None, CommitMode::Journal)
}

#[test]
fn a_crash_is_reported_once() -> Result {
    let rig = rig();
    let store = rig.mount();
    assert_eq!(store.mount_events(), []);
    let mut upload = store.upload(C, "half")?;
    upload.append(noise(1, 9000))?;
    std::mem::forget(upload);
    store.commit(C, txn().write("o", 0, noise(2, 9000)))?;
    rig.kill(store);

    let events = rig.mount().mount_events().to_vec();
    assert!(matches!(events[..], [Replayed(1..), RemovedUploads(1)]), "{events:?}");
    assert_eq!(rig.mount().mount_events(), []);
    Ok(())
}

#[test]
fn a_last_record_without_its_data_is_reported_as_dropped() -> Result {
    let rig = rig();
    let store = rig.try_mount(LAZY)?;
    store.commit(C, txn().write("o", 0, noise(2, 9000)))?;
    let address = address_of(&store, "o", 0);
    rig.kill(store);
    rig.main.poke(address, b"never landed")?;

    let store = rig.mount();
    assert_eq!(store.mount_events().last(), Some(&Dropped(1)));
    assert!(!store.exists(C, "o")?);
    Ok(())
}

#[test]
fn damage_that_a_mount_gets_past_is_a_warning() -> Result {
    let rig = rig();
    rig.main.poke(0, b"harm")?;
    let events = rig.try_mount(&[("read_only", "true")])?.mount_events().to_vec();
    assert_eq!((&events[..], events[0].is_warning()), (&[Damaged(Record::Label)][..], true));
    Ok(())
}

/// Where the device has `text`.
pub(crate) fn places_of(rig: &WholeRig, text: &[u8]) -> Vec<u64> {
    let image = rig.main.peek(0, 32 * MIB as usize).unwrap();
    (0..).zip(image.windows(text.len())).filter(|(_, it)| *it == text).map(|(at, _)| at).collect()
}

#[test]
fn what_rocksdb_replays_from_its_own_log_and_drops_is_reported() -> Result {
    let rig = WholeRig::new(32 * MIB, None, CommitMode::KvLog);
    let store = rig.try_mount(LAZY)?;
    // No background job of RocksDB's may add a later record.
    store.compact()?;
    store.commit(C, txn().touch("kept"))?;
    let before = rig.main.peek(0, 32 * MIB as usize)?;
    store.commit(C, txn().touch("never landed"))?;
    rig.kill(store);
    for sector in places_of(&rig, b"never landed").into_iter().map(|at| at / 512 * 512) {
        rig.main.poke(sector, &before[sector as usize..][..512])?;
    }

    let events = rig.mount().mount_events().to_vec();
    assert!(matches!(events[..], [DbReplayed(1..), DbDropped(1)]), "{events:?}");
    let store = rig.mount();
    assert_eq!((store.mount_events(), &names(&store, C)[..]), (&[][..], &["kept".into()][..]));
    Ok(())
}

#[test]
fn damage_to_both_copies_of_rocksdbs_log_is_not_taken_for_its_end() -> Result {
    let rig = WholeRig::new(32 * MIB, None, CommitMode::KvLog);
    let store = rig.try_mount(LAZY)?;
    store.commit(C, txn().touch("acknowledged"))?;
    store.commit(C, txn().write("later", 0, noise(2, 2000)))?;
    store.commit(C, txn().touch("last"))?;
    rig.kill(store);
    places_of(&rig, b"acknowledged").into_iter().try_for_each(|at| rig.main.poke(at, b"?"))?;
    fails!(rig.try_mount(&[]), ErrorKind::Kv(kvstore::Error::Damaged { .. }));
    Ok(())
}
