//! What a mount says that it did.

use bluestore::MountEvent::{Damaged, DbDropped, DbReplayed, Dropped, RemovedUploads, Replayed};
use bluestore::{CommitMode, Record};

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
    let events = rig.mount().mount_events().to_vec();
    assert_eq!((&events[..], events[0].is_warning()), (&[Damaged(Record::Label)][..], true));
    Ok(())
}

/// Where the device has `text`.
pub(crate) fn place_of(rig: &WholeRig, text: &[u8]) -> u64 {
    let image = rig.main.peek(0, 32 * MIB as usize).unwrap();
    image.windows(text.len()).position(|bytes| bytes == text).unwrap() as u64
}

#[test]
fn what_rocksdb_replays_from_its_own_log_and_drops_is_reported() -> Result {
    let rig = WholeRig::new(32 * MIB, None, CommitMode::KvLog);
    let store = rig.try_mount(LAZY)?;
    store.commit(C, txn().touch("kept"))?;
    store.commit(C, txn().touch("never landed"))?;
    rig.kill(store);
    rig.main.poke(place_of(&rig, b"never landed"), b"?")?;

    let events = rig.mount().mount_events().to_vec();
    assert!(matches!(events[..], [DbReplayed(1..), DbDropped(1)]), "{events:?}");
    let store = rig.mount();
    assert_eq!((store.mount_events(), &names(&store, C)[..]), (&[][..], &["kept".into()][..]));
    Ok(())
}
