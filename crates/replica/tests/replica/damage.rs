//! Blocks that fail their checksums.

use bluestore::{Compression, Query};
use rstest::rstest;

use crate::rig::*;

const SIZE: u64 = 200 * KIB + 5;

fn spoil(machine: &Machine, collection: &str, object: &[u8], offset: u64) {
    let store = machine.store();
    // Then the data is no longer in memory.
    store.drain().and(store.commit(collection, &txn())).unwrap();
    let placement = &store.placements(collection, object, offset..offset + 1, 1).unwrap()[0];
    machine.device.poke(placement.physical[0].start / 4096 * 4096, &noise(99, 4096)).unwrap();
}

fn spoil_state(machine: &Machine, offset: u64) {
    let state = &machine.collections("state-1")[0];
    spoil(machine, state, b"c/o", offset);
    assert!(machine.store().read(state, "c/o", offset, 1).is_err());
}

/// With the object `o`, which compresses and has a hole.
fn rig_with_object(compression: Compression) -> Result<(Rig, Vec<u8>)> {
    let rig = Rig::new();
    for machine in &rig.machines {
        machine
            .store()
            .commit(&machine.collections("state-1")[0], txn().set_compression(Some(compression)))?;
    }
    let mut data: Vec<_> = noise(1, SIZE / 5).iter().flat_map(|&byte| [byte; 5]).collect();
    data[8192..16384].fill(0);
    rig.client.commit(C, txn().write_sparse("o", 0, data.clone()))?;
    rig.settle();
    Ok((rig, data))
}

#[rstest]
fn a_read_gets_them_from_another_replica_and_mends_them(
    #[values(Compression::None, Compression::Zstd)] compression: Compression,
) -> Result {
    let (rig, data) = rig_with_object(compression)?;
    let (leader, stat) = (rig.leader(), rig.client.stat(C, "o")?);
    let (version, states) =
        (rig.client.version(C, "o")?, rig.machines[leader].collections("state-1"));
    [4096, 70 * KIB, SIZE - 1]
        .iter()
        .for_each(|&offset| spoil_state(&rig.machines[leader], offset));
    spoil_state(&rig.machines[(leader + 1) % 3], 70 * KIB);

    assert_eq!(rig.client.read(C, "o", 0, MIB)?, data);
    assert_eq!((rig.client.stat(C, "o")?, rig.client.version(C, "o")?), (stat, version));
    assert_eq!(rig.machines[leader].collections("state-1"), states);
    rig.finish();
    Ok(())
}

#[rstest]
fn a_replica_that_cannot_apply_an_entry_for_them_is_copied_anew(
    #[values(0, 1)] after_leader: usize,
) -> Result {
    let (rig, mut data) = rig_with_object(Compression::None)?;
    let victim = (rig.leader() + after_leader) % 3;
    spoil_state(&rig.machines[victim], 0);
    crate::failures::while_counting(&rig.client, || {
        Ok(rig.client.commit(C, txn().create("once").write("o", 10, "new"))?)
    })?;
    data[10..13].copy_from_slice(b"new");
    let version = rig.client.version(C, "o")?;
    rig.lead_from(victim);
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, data);
    assert_eq!(rig.client.version(C, "o")?, version);
    eventually("the old state's removal", || {
        rig.machines[victim].collections("state-1").len() == 1
    });
    rig.finish();
    Ok(())
}

#[test]
fn if_all_replicas_have_them_a_read_fails_and_an_overwrite_mends() -> Result {
    let (rig, data) = rig_with_object(Compression::None)?;
    rig.machines.iter().for_each(|machine| spoil_state(machine, 0));
    assert!(rig.client.read(C, "o", 0, MIB).unwrap_err().is_damage());
    rig.client.commit(C, txn().write("o", 0, data[..4096].to_vec()))?;
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, data);
    rig.finish();
    Ok(())
}

#[test]
fn a_log_entry_is_repaired_too() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(32 * MIB));
    rig.machines[2].stop();
    // The first leaves the leader's memory, and the node that is down still needs it.
    for nth in 0..12 {
        rig.client.commit(C, txn().write("o", 0, noise(nth, MIB)))?;
    }
    let machine = &rig.machines[rig.leader()];
    let log = &machine.collections("log-1")[0];
    let mut entries = machine.store().list(log, &Query::all().before("log"))?.items;
    entries.sort_by_key(|name| (name.len(), name.clone()));
    spoil(machine, log, &entries[0], 0);
    eventually("its repair", || machine.store().read(log, &entries[0], 0, 1).is_ok());
    rig.machines[2].start();
    rig.finish();
    Ok(())
}

#[test]
fn an_old_log_entry_that_nobody_has_intact_does_not_prevent_a_start() -> Result {
    let mut machine = Machine::new(64 * MIB);
    machine.config.log_size = Some(MIB);
    let mut rig = Rig::of([machine], 1);
    (0..30).try_for_each(|nth| rig.client.commit(C, txn().write("o", 0, noise(nth, 100 * KIB))))?;
    let machine = &mut rig.machines[0];
    eventually("a purge", || machine.store().statfs().unwrap().allocated < 5 * MIB / 2);
    let log = machine.collections("log-1").remove(0);
    for entry in machine.store().list(&log, &Query::all().before("log"))?.items {
        spoil(machine, &log, &entry, 0);
    }
    machine.stop();
    machine.start();
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, noise(29, 100 * KIB));
    rig.finish();
    Ok(())
}
