//! Bad bytes, on the device or in any row, give errors: never wrong data, and never a panic.

use bluestore::{CommitMode, Depth, ErrorKind, Problem, Query, Store};
use rstest::rstest;

use crate::rig::*;

#[rstest]
#[case::plain("none", 68 * KIB)]
#[case::compressed("lz4", 64 * KIB)]
fn a_flipped_byte_is_an_error_naming_object_and_offset(
    #[case] compression: &str,
    #[case] bad: u64,
) -> Result {
    let (rig, data) = (Rig::new(4 * MIB), text(0, 192 * KIB));
    rig.start(&[("compression", compression)]).commit(C, txn().write("a", 0, data.clone()))?;
    let mut store = rig.mount(&[]);
    let address = address_of(&store, "a", 68 * KIB + 77);
    rig.device.poke(address, &[!rig.device.peek(address, 1)?[0]])?;

    let expected = format!("read c/a: bad checksum at offset {bad} (device byte {})", address - 77);
    assert_eq!(store.read(C, "a", 0, MIB).unwrap_err().to_string(), expected);
    assert_eq!(store.read_async(C, "a", 69 * KIB, 1).wait().unwrap_err().to_string(), expected);
    assert!(store.read(C, "a", 0, 64 * KIB)? == data[..64 << 10]);
    // Neither a merge nor a copy may give the bad byte a good checksum.
    fails!(store.commit(C, txn().write("a", 69 * KIB, "x")), ErrorKind::Checksum { .. });
    let copy = store.commit(C, txn().clone_range("a", 69 * KIB, 1, "b", 0));
    fails!(copy, ErrorKind::Checksum { .. });

    assert!(store.fsck(Depth::Metadata)?.is_clean());
    let findings = store.repair(Depth::Deep)?.findings;
    assert_eq!(findings.len(), 1);
    assert!(matches!(findings[0].problem, Problem::BadData { offset, .. } if offset == bad));
    assert!(!findings[0].mendable);
    assert_eq!(findings[0].to_string(), format!("c/a: bad data at offset {bad}"));

    store.commit(C, txn().write("a", 64 * KIB, data.slice(64 << 10..128 << 10)))?;
    assert_holds(&store, "a", &data);
    assert_clean(&mut store);
    Ok(())
}

const OBJECTS: [&str; 4] = ["plain", "packed", "plain clone", "packed clone"];

fn populate(store: &Store) -> bluestore::Result<()> {
    let mut fill = txn();
    fill.write("plain", 100, noise(1, 40_000)).write("plain", 300 * KIB, "far");
    fill.write("packed", 0, text(2, 70_000)).write("packed", 5000, "x");
    fill.omap_set("plain", "k", "v").omap_set_header("plain", "h").attr_set("plain", "k", "v");
    fill.clone_object("plain", "plain clone").clone_object("packed", "packed clone");
    store.commit(C, fill.write("plain", 9000, noise(3, 20_000)))?;
    let mut unfinished = store.upload(C, "upload")?;
    unfinished.append("data")?;
    std::mem::forget(unfinished);
    Ok(())
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let at = rng.usize(..bytes.len().max(1));
    match (rng.u8(..8), bytes.get_mut(at)) {
        (0..=3, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (4, Some(byte)) => *byte = rng.u8(0xfb..),
        (5, Some(_)) => bytes.truncate(at),
        (6, Some(_)) => drop(bytes.splice(at..=at, [0xfd].into_iter().chain([rng.u8(..); 8]))),
        _ => bytes.insert(at, rng.u8(..)),
    }
}

/// Uses the store in every way, and gives the errors.
fn use_everything(store: &mut Store, rng: &mut fastrand::Rng) -> Vec<bluestore::Error> {
    let mut outcomes = vec![store.fsck(Depth::Deep).err()];
    if rng.bool() {
        outcomes.push(store.repair(Depth::Deep).err());
    }
    for name in OBJECTS {
        outcomes.extend([
            store.read(C, name, 0, MIB).err(),
            store.placements(C, name, 0..u64::MAX, 100).err(),
            store.extents(C, name, 0..u64::MAX, 100).err(),
            store.omap_list(C, name, &Query::all()).err(),
        ]);
        let (offset, len) = (rng.u64(..70_000), rng.u64(..70_000));
        let mut changes = [
            txn().write(name, offset, text(4, len)).clone(),
            txn().zero(name, len, offset).clone(),
            txn().clone_object(name, "copy").clone(),
            txn().clone_range(name, 0, len, "copy", 64 * KIB).clone(),
            txn().truncate(name, offset).omap_clear(name).clone(),
        ];
        rng.shuffle(&mut changes);
        outcomes.extend(changes.iter().map(|change| store.submit(C, change).err()));
        outcomes.push(store.submit(C, txn().remove(name)).err());
    }
    outcomes.push(store.split_collection(C, "d", |_| true).err());
    outcomes.extend([store.repair(Depth::Deep).err(), store.drain().err()]);
    outcomes.into_iter().flatten().collect()
}

#[rstest]
fn a_store_with_a_mutated_row_gives_errors_and_never_panics(
    #[values(BLOCK, 16 * KIB)] unit: u64,
) -> Result {
    let (mut refused, mut noticed) = (0, 0);
    for seed in 0..250 {
        let rig = Rig::with(2 * MIB, CommitMode::KvLog, unit);
        let settings = [("compression", "lz4")];
        populate(&rig.start(&settings))?;
        let mut rng = fastrand::Rng::with_seed(seed);
        let prefix = *rng.choice(b"EEEEEEOOOXXUCTSMABb").unwrap();
        let (mut key, mut value) = rng.choice(rig.rows(prefix)).unwrap();
        rig.plant(prefix, &key, None);
        mutate(if rng.u8(..5) == 0 { &mut key } else { &mut value }, &mut rng);
        rig.plant(prefix, &key, Some(&value));

        println!("seed {seed}: {} {key:02x?} {value:02x?}", char::from(prefix));
        let Ok(mut store) = Store::mount_on(rig.parts(), &options(&settings)) else {
            refused += 1;
            continue;
        };
        for error in use_everything(&mut store, &mut rng) {
            assert!(!error.to_string().contains("panicked"), "{error}");
            noticed += u32::from(matches!(error.kind(), ErrorKind::Damaged(_)));
        }
    }
    assert!(refused < 60 && noticed > 60, "{refused} mounts refused, {noticed} errors");
    Ok(())
}
