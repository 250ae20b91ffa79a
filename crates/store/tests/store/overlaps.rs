//! Space that was falsely free and has been given out again, so that it has two owners.

use bluestore::blockdev::sim::Fault;
use bluestore::{
    Bytes, CommitMode, Compression, Depth, ErrorKind, Problem, Report, Store, Transaction,
};
use rstest::rstest;

use crate::rig::*;

const LEN: u64 = 512 * KIB;

#[derive(Clone, Copy, Debug)]
enum Shape {
    Small,
    Large,
    Cloned,
    Compressed,
}
use Shape::*;

/// Writes the object, and a clone of it if that is its shape. Returns what it holds.
fn write(store: &Store, name: &str, shape: Shape, seed: u64) -> Bytes {
    let (data, compression) = match shape {
        Small => (noise(seed, 9000), None),
        Large | Cloned => (noise(seed, LEN), None),
        Compressed => (text(seed, LEN), Some(Compression::Zstd)),
    };
    let mut change = txn();
    change.set_compression(compression).write(name, 0, data.clone());
    if let Cloned = shape {
        change.clone_object(name, format!("{name}-clone"));
    }
    store.commit(C, &change).unwrap();
    data
}

/// A store in which `new` was written over the space of `old`, and what `new` holds.
fn overwritten(unit: u64, old: (&str, Shape), new: (&str, Shape)) -> (Rig, Bytes) {
    overwritten_then(unit, old, new, &txn())
}

fn overwritten_then(
    unit: u64,
    old: (&str, Shape),
    new: (&str, Shape),
    more: &Transaction,
) -> (Rig, Bytes) {
    let rig = Rig::with(4 * MIB, CommitMode::Journal, unit);
    let store = rig.start(&[("allocate_ahead", "0")]);
    write(&store, old.0, old.1, 1);
    let (start, len) = (address_of(&store, old.0, 0), allocated(&store));
    store.unmount().unwrap();
    rig.flip_in_freelist(start..start + len);
    // A mount takes no writes unless the statistics are wrong in the same way.
    add_to_allocated(&rig, -(len as i64));
    let store = rig.mount(&[]);
    let data = write(&store, new.0, new.1, 1000);
    store.commit(C, more).and_then(|()| store.unmount()).unwrap();
    add_to_allocated(&rig, len as i64);
    (rig, data)
}

fn add_to_allocated(rig: &Rig, bytes: i64) {
    let (key, mut lanes) = rig.rows(b'T').pop().unwrap();
    let allocated = &mut lanes.as_chunks_mut().0[1];
    *allocated = (i64::from_le_bytes(*allocated) + bytes).to_le_bytes();
    rig.plant(b'T', &key, Some(&lanes));
}

fn named(report: &Report, is_wanted: fn(&Problem) -> bool, mended: bool) -> Vec<&str> {
    let found =
        report.findings.iter().filter(|one| is_wanted(&one.problem) && one.mended == mended);
    let names = found.map(|one| str::from_utf8(&one.object.as_ref().unwrap().1).unwrap());
    let mut names: Vec<_> = names.filter(|name| !name.ends_with("-clone")).collect();
    names.dedup();
    names
}

fn is_overlap(problem: &Problem) -> bool {
    matches!(problem, Problem::Overlap { .. })
}

#[rstest]
fn after_a_repair_removing_the_victim_does_not_harm_the_other_owner(
    #[values(Small, Large, Cloned, Compressed)] old_shape: Shape,
    #[values(Small, Large, Cloned, Compressed)] new_shape: Shape,
) -> Result {
    for (unit, old, new) in [(BLOCK, "a", "b"), (BLOCK, "b", "a"), (16 * KIB, "a", "b")] {
        let (rig, data) = overwritten(unit, (old, old_shape), (new, new_shape));
        let mut store = rig.mount(&[]);
        let report = store.repair(Depth::Metadata)?;
        assert_eq!(named(&report, is_overlap, true), ["a", "b"]);
        assert_eq!(named(&report, |_| true, false), [old]);
        assert_eq!(report.counted, store.statfs()?);
        assert_eq!(store.fsck(Depth::Metadata)?.findings, []);
        fails!(store.read(C, old, 0, LEN), ErrorKind::Checksum { .. });

        for name in names(&store, C).iter().filter(|name| name.starts_with(old)) {
            store.commit(C, txn().remove(name))?;
        }
        crate::space::fill(&mut store, "rest")?;
        store.unmount()?;
        let mut store = rig.mount(&[]);
        assert_holds(&store, new, &data);
        assert_clean(&mut store);
    }
    Ok(())
}

#[test]
fn without_room_for_the_copies_the_owners_are_named_and_left() -> Result {
    let mut rest = txn();
    rest.write("rest", 0, noise(3, 3 * MIB));
    let (rig, data) = overwritten_then(BLOCK, ("a", Large), ("b", Large), &rest);
    let mut store = rig.mount(&[]);
    assert_eq!(named(&store.repair(Depth::Metadata)?, is_overlap, false), ["a", "b"]);
    store.commit(C, txn().remove("rest"))?;
    assert_eq!(named(&store.repair(Depth::Metadata)?, is_overlap, true), ["a", "b"]);
    assert_holds(&store, "b", &data);
    Ok(())
}

#[test]
fn nothing_is_copied_into_space_that_a_damaged_object_may_own() -> Result {
    let (rig, _) = overwritten(BLOCK, ("a", Small), ("b", Small));
    rig.plant(b'O', &[&1u64.to_be_bytes()[..], b"junk"].concat(), Some(b"junk"));
    let report = rig.mount(&[]).repair(Depth::Metadata)?;
    assert_eq!(named(&report, is_overlap, false), ["a", "b"]);
    Ok(())
}

#[test]
fn space_that_cannot_be_read_is_left_and_not_given_out_when_one_owner_goes() -> Result {
    let (rig, data) = overwritten(BLOCK, ("a", Small), ("b", Small));
    let mut store = rig.mount(&[("discard", "true")]);
    rig.device.set_fault_rate(Fault::Read, 1.0);
    let report = store.repair(Depth::Metadata)?;
    assert_eq!(named(&report, is_overlap, false), ["a", "b"]);
    rig.device.set_fault_rate(Fault::Read, 0.0);
    store.commit(C, txn().remove("a"))?;
    store.unmount()?;

    let mut store = rig.mount(&[]);
    fails!(store.commit(C, txn().write("c", 0, noise(5, LEN))), ErrorKind::NeedsRepair(_));
    assert!(store.repair(Depth::Deep)?.is_clean());
    crate::space::fill(&mut store, "rest")?;
    assert_holds(&store, "b", &data);
    Ok(())
}
