//! Space that was falsely free and has been given out again, so that it has two owners.

use bluestore::blockdev::sim::Fault;
use bluestore::{Bytes, CommitMode, Compression, Depth, ErrorKind, Problem, Report, Store};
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
    let rig = Rig::with(4 * MIB, CommitMode::Journal, unit);
    let store = rig.start(&[("allocate_ahead", "0")]);
    write(&store, old.0, old.1, 1);
    let (start, len) = (address_of(&store, old.0, 0), allocated(&store));
    store.unmount().unwrap();
    rig.flip_in_freelist(start..start + len);
    let data = write(&rig.mount(&[]), new.0, new.1, 1000);
    (rig, data)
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
    let (rig, data) = overwritten(BLOCK, ("a", Large), ("b", Large));
    let mut store = rig.mount(&[]);
    store.commit(C, txn().write("rest", 0, noise(3, 3 * MIB)))?;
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
fn space_that_cannot_be_read_is_left_and_the_rest_is_mended() -> Result {
    let (rig, _) = overwritten(BLOCK, ("a", Small), ("b", Small));
    let mut store = rig.mount(&[]);
    rig.device.set_fault_rate(Fault::Read, 1.0);
    let report = store.repair(Depth::Metadata)?;
    assert_eq!(named(&report, is_overlap, false), ["a", "b"]);
    assert!(
        report.findings.iter().any(|one| one.problem == Problem::WrongStatistics && one.mended)
    );
    Ok(())
}
