//! Blocks that fail their checksums.

use bluestore::kvstore::{Batch, KvStore, Prefix};
use bluestore::{Compression, Query};
use bluestore_replica::ConcernKind;
use bluestore_replica::ErrorKind::Damaged;
use rstest::rstest;

use crate::healing::concerns;
use crate::refusals::refused;
use crate::rig::*;

const SIZE: u64 = 200 * KIB + 5;

pub(crate) fn spoil(machine: &Machine, collection: &str, object: &[u8], offset: u64) {
    let store = machine.store();
    // Then the data is no longer in memory.
    store.drain().and(store.commit(collection, &txn())).unwrap();
    let placement = &store.placements(collection, object, offset..offset + 1, 1).unwrap()[0];
    machine.device.poke(placement.physical[0].start / 4096 * 4096, &noise(99, 4096)).unwrap();
}

pub(crate) fn spoil_state(machine: &Machine, offset: u64) {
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

pub(crate) fn wait_for_repair(machine: &Machine) {
    eventually("a repair", || machine.store().read(&machine.state(), "c/o", 0, 8 * MIB).is_ok());
}

#[rstest]
fn a_read_gets_them_from_another_replica_and_mends_them(
    #[values(Compression::None, Compression::Zstd)] compression: Compression,
) -> Result {
    let (rig, data) = rig_with_object(compression)?;
    rig.client.commit(C, txn().freeze("o"))?;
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
fn a_change_that_builds_on_them_is_applied_and_only_they_are_repaired(
    #[values(0, 1)] after_leader: usize,
    #[values(Compression::None, Compression::Zstd)] compression: Compression,
) -> Result {
    let (rig, mut data) = rig_with_object(compression)?;
    let victim = (rig.leader() + after_leader) % 3;
    let machine = &rig.machines[victim];
    let untouched = || machine.store().placements(&machine.state(), "c/o", 64 * KIB..128 * KIB, 99);
    let before = untouched()?;
    [0, SIZE - 1].iter().for_each(|&offset| spoil_state(machine, offset));
    crate::failures::while_counting(&rig.client, || {
        Ok(rig
            .client
            .commit(C, txn().create("once").write("o", 10, "new").truncate("o", SIZE - 2))?)
    })?;
    data[10..13].copy_from_slice(b"new");
    data.truncate(SIZE as usize - 2);
    let version = rig.client.version(C, "o")?;
    wait_for_repair(machine);
    assert_eq!(untouched()?, before);
    rig.lead_from(victim);
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, data);
    assert_eq!(rig.client.version(C, "o")?, version);
    rig.finish();
    Ok(())
}

#[test]
fn a_window_is_put_together_from_replicas_that_each_lack_another_block() -> Result {
    let (rig, data) = rig_with_object(Compression::None)?;
    for (nth, machine) in (0..).zip(&rig.machines) {
        [nth, (nth + 1) % 3].iter().for_each(|block| spoil_state(machine, 16 * KIB + block * 4096));
    }
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, data);
    rig.finish();
    Ok(())
}

#[test]
fn if_all_replicas_have_them_only_what_needs_them_fails() -> Result {
    let (rig, data) = rig_with_object(Compression::None)?;
    for machine in &rig.machines {
        [0, 64 * KIB].iter().for_each(|&offset| spoil_state(machine, offset));
    }
    assert!(rig.client.read(C, "o", 0, MIB).unwrap_err().is_damage());
    let same = bluestore::Condition::Incarnation(rig.client.incarnation(C, "o")?);
    let needy = [
        txn().require("o", same).write("o", 512, noise(1, 512)).clone(),
        txn().touch("p").write("o", 10, "patch").clone(),
        txn().zero("o", 4000, 8000).clone(),
        txn().truncate("o", 64 * KIB + 1).clone(),
        txn().clone_range("o", 1, 100, "p", 0).clone(),
        txn().rename("o", "p").write("p", 10, "patch").clone(),
    ];
    for change in &needy {
        refused(rig.client.commit(C, change), Damaged, "no other replica could repair");
    }
    let shows_loss = || concerns(&rig.client).contains(&ConcernKind::LostBlocks);
    eventually("a concern", shows_loss);
    assert!(!rig.client.exists(C, "p")?);
    assert_eq!(rig.client.read(C, "o", 4096, 8192)?, data[4096..12288]);

    rig.client.commit(C, txn().write("o", 0, data[..4096].to_vec()).write("o", 10, "patch"))?;
    assert_eq!(rig.client.read(C, "o", 10, 5)?, "patch");
    rig.client.commit(C, txn().remove("o").write("o", 64 * KIB + 1, "anew"))?;
    assert_eq!(rig.client.read(C, "o", 64 * KIB, 9)?, "\0anew");
    eventually("no concern", || !shows_loss());
    rig.finish();
    Ok(())
}

#[rstest]
fn an_entry_that_meets_damaged_metadata_is_not_skipped(
    #[values(b'O', b'E')] rows: u8,
    #[values(0, 1)] after_leader: usize,
) -> Result {
    let (rig, mut data) = (Rig::new(), noise(1, 2 * MIB).to_vec());
    for (nth, part) in (0..).zip(data.chunks(128 << 10)) {
        rig.client.commit(C, txn().write("o", nth * 128 * KIB, part.to_vec()))?;
    }
    rig.settle();
    let victim = (rig.leader() + after_leader) % 3;
    let (machine, prefix) = (&rig.machines[victim], Prefix::new(rows));
    machine.store().drain()?;
    let read = || machine.store().read(&machine.state(), "c/o", 0, 8 * MIB);
    // The store has them in memory for a while.
    eventually("damage", || {
        let mut batch = Batch::new();
        for (key, _) in machine.kv.scan(prefix, &[], None).map(Result::unwrap) {
            if rows == b'E' || key.ends_with(b"c/o") {
                batch.set(prefix, &key, &[0xff]);
            }
        }
        machine.kv.submit_sync(&batch).unwrap();
        read().is_err()
    });
    rig.client.commit(C, txn().write("o", 10, "new").write("p", 0, "beside"))?;
    data[10..13].copy_from_slice(b"new");
    eventually("a refill", || read().is_ok_and(|it| it == data));
    rig.settle();
    assert_eq!(machine.store().read(&machine.state(), "c/p", 0, 9)?, "beside");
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
    let state = &machine.state();
    let mut entries =
        machine.store().list(state, &Query::all().starting_at("/entry/").before("/f"))?.items;
    entries.sort_by_key(|name| (name.len(), name.clone()));
    spoil(machine, state, &entries[0], 0);
    assert!(machine.store().read(state, &entries[0], 0, 1).is_err());
    // The same goes for the other node's, if that takes the lead meanwhile.
    let leader = rig.leader();
    rig.machines[2].start();
    rig.settle();
    if rig.leader() == leader {
        assert!(rig.machines[leader].store().read(state, &entries[0], 0, 1).is_ok());
    }
    rig.finish();
    Ok(())
}

/// Of the writes of 1 MiB that are in its log.
fn spoil_first_large_entry(machine: &Machine) -> Result {
    let (state, entries) = (machine.state(), Query::all().starting_at("/entry/").before("/f"));
    let entries = machine.store().list(&state, &entries)?.items;
    let first = entries.iter().min_by_key(|&name| (name.len(), name)).unwrap();
    spoil(machine, &state, first, 0);
    assert!(machine.store().read(&state, first, 0, 1).is_err());
    Ok(())
}

#[test]
fn a_follower_is_refilled_past_a_log_entry_that_nobody_can_give() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(32 * MIB));
    rig.machines[2].stop();
    (0..12).try_for_each(|nth| rig.client.commit(C, txn().write("o", 0, noise(nth, MIB))))?;
    let leader = rig.leader();
    rig.machines[1 - leader].stop();
    spoil_first_large_entry(&rig.machines[leader])?;
    rig.machines[2].start();
    rig.client.commit(C, txn().touch("p"))?;
    assert_eq!(rig.client.read(C, "o", 0, MIB)?, noise(11, MIB));
    rig.machines[1 - leader].start();
    rig.finish();
    Ok(())
}

#[test]
fn a_node_starts_and_is_refilled_past_an_unapplied_entry_that_nobody_has_intact() -> Result {
    let mut rig = Rig::with(1, |config| config.log_size = Some(32 * MIB));
    rig.settle();
    let (state, before) = (rig.machines[2].state(), rig.machines[2].copy());
    rig.client.commit(C, txn().write("o", 0, noise(1, MIB)))?;
    rig.settle();
    spoil_first_large_entry(&rig.machines[2])?;
    rig.machines[2].stop();
    // As if a power cut had undone its applying.
    let (old, store, mut undo) = (before.mount(), rig.machines[2].mount(), txn());
    for key in ["applied", "hash"] {
        undo.attr_set("/state", key, old.attr_get(&state, "/state", key)?.unwrap());
    }
    store.commit(&state, undo.omap_clear("/state").remove("c/o"))?;
    drop(store);
    for machine in &mut rig.machines[..2] {
        machine.stop();
        machine.config.log_size = Some(16 * KIB);
        machine.start();
    }
    rig.shorten_logs();
    rig.machines[2].start();
    let entries = Query::all().starting_at("/entry/").before("/f");
    eventually("a purge", || {
        rig.machines[2].store().list(&state, &entries).unwrap().items.is_empty()
    });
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
    rig.shorten_logs();
    rig.finish();
    Ok(())
}
