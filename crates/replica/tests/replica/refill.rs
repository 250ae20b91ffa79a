//! A replica that the log no longer reaches is made the same as another, in place.

use std::num::NonZeroU64;
use std::time::Instant;

use bluestore::{Compression, Query, Stat, Transaction};
use bluestore_replica::ErrorKind;
use fastrand::Rng;
use rstest::rstest;

use crate::damage::{spoil_state, wait_for_repair};
use crate::rig::*;

fn rig_of(size: u64) -> Rig {
    let mut machines = [(); 3].map(|()| Machine::new(size));
    machines.iter_mut().for_each(|machine| machine.config.log_size = Some(16 * KIB));
    Rig::of(machines, 1)
}

fn stats(machine: &Machine) -> Vec<(Vec<u8>, u64, bluestore::Version)> {
    let (store, state) = (machine.store(), machine.state());
    let names = store.list(&state, &Query::all().starting_at("c/")).unwrap().items;
    let stat = |name| {
        let Stat { size, version, .. } = store.stat(&state, &name).unwrap();
        (name, size, version)
    };
    names.into_iter().map(stat).collect()
}

fn is_torn(machine: &Machine) -> bool {
    machine.store().attr_get(&machine.state(), "/state", "basis").unwrap().is_some()
}

fn put(rig: &Rig, name: &str, seed: u64, mebibytes: u64) -> Result {
    let write = |nth| rig.client.commit(C, txn().write(name, nth * MIB, noise(seed + nth, MIB)));
    Ok((0..mebibytes).try_for_each(write)?)
}

#[test]
fn a_node_that_is_over_half_full_writes_only_what_has_changed() -> Result {
    let mut rig = rig_of(64 * MIB);
    put(&rig, "disk", 0, 24)?;
    put(&rig, "cold", 100, 12)?;
    rig.client.commit(C, txn().clone_object("disk", "disk@1").freeze("disk@1"))?;
    rig.settle();
    rig.machines[2].stop();
    rig.client.commit(C, txn().write("disk", 5 * MIB + 1, "one").write("cold", 9 * MIB, "two"))?;
    rig.client
        .commit(C, txn().clone_object("disk", "disk@2").freeze("disk@2").zero("disk", MIB, MIB))?;
    rig.shorten_logs();

    let before = rig.machines[2].device.stats().bytes_written;
    rig.machines[2].start();
    rig.settle();
    let written = rig.machines[2].device.stats().bytes_written - before;
    assert!(written < 2 * MIB, "{written}");
    eventually("no more space than before", || rig.machines[2].allocated() < 37 * MIB);
    assert_eq!(stats(&rig.machines[2]), stats(&rig.machines[0]));
    rig.finish();
    Ok(())
}

#[test]
fn a_disk_that_has_been_rewritten_needs_no_room_for_two() -> Result {
    let mut rig = rig_of(64 * MIB);
    rig.client
        .commit(C, txn().write("disk", 40 * MIB, noise(9, MIB)).clone_object("disk", "base"))?;
    put(&rig, "disk", 0, 36)?;
    rig.settle();
    rig.machines[2].stop();
    put(&rig, "disk", 100, 36)?;
    rig.shorten_logs();
    rig.machines[2].start();
    rig.finish();
    Ok(())
}

#[rstest]
fn clones_share_their_space_on_a_new_node(
    #[values(Compression::None, Compression::Lz4)] compression: Compression,
) -> Result {
    let mut rig = rig_of(64 * MIB);
    for machine in &rig.machines {
        machine.store().commit(&machine.state(), txn().set_compression(Some(compression)))?;
    }
    for nth in 0..8 {
        let data = Vec::from_iter(noise(nth, MIB / 64).chunks(16).flat_map(|it| it.repeat(64)));
        rig.client.commit(C, txn().write("disk", nth * MIB, data))?;
    }
    for nth in 0..20 {
        let (clone, part) = (format!("clone{nth}"), format!("part{nth}"));
        let mut change = txn();
        change.clone_object("disk", &clone).write("disk", nth * 64 * KIB, noise(nth, 4096));
        rig.client.commit(C, change.clone_range(&clone, 2 * MIB, 4 * MIB, part, nth * MIB))?;
    }
    rig.client.commit(C, txn().remove("disk"))?;
    rig.shorten_logs();

    let (old, new) = (rig.machines.remove(2), Machine::new(32 * MIB).started());
    rig.client.add_node(&new.address())?;
    rig.client.remove_node(&old.address())?;
    rig.machines.push(new);
    rig.settle();
    assert!(rig.machines[2].allocated() < 10 * MIB, "{}", rig.machines[2].allocated());
    rig.finish();
    Ok(())
}

fn random_change(rng: &mut Rng) -> Transaction {
    let name = |rng: &mut Rng| format!("o{}", rng.u8(..8));
    let place =
        |rng: &mut Rng| rng.u64(..24) * 32 * KIB + if rng.bool() { rng.u64(..5000) } else { 0 };
    let (a, b, offset, len) = (name(rng), name(rng), place(rng), place(rng) >> rng.u8(..12));
    let mut change = txn();
    match rng.u8(..14) {
        0..4 => change.write(a, offset, noise(rng.u64(..4), len)),
        4 => change.zero(a, offset, len),
        5 => change.truncate(a, offset >> rng.u8(..10)),
        6 | 7 => change.clone_object(a, b),
        8 => change.clone_range(a, offset / 4, len / 2, b, place(rng)),
        9 => change.vacate(&b).rename(a, b),
        10 => change.remove(a),
        11 if rng.bool() => change.freeze(a),
        11 => change.thaw(a),
        12 => change.attr_set(&a, &b, noise(len, 9)).omap_set(a, b, noise(offset, 99)),
        _ => change.attr_clear(&a).omap_remove(&a, b).omap_set_header(a, noise(len, 5)),
    };
    change
}

#[rstest]
fn any_changes_arrive_through_any_power_cuts(#[values(1, 2)] seed: u64) -> Result {
    let (mut rig, mut rng) = (rig_of(64 * MIB), Rng::with_seed(seed));
    // So that a cut can find it halfway.
    rig.machines[2].config.refill_rate = NonZeroU64::new(8 * MIB);
    for _ in 0..std::env::var("ROUNDS").map_or(Ok(5), |rounds| rounds.parse())? {
        rig.machines[2].stop();
        for cuts in (0..rng.u8(1..4)).rev() {
            for _ in 0..rng.u8(5..40) {
                if let Err(error) = rig.client.commit(C, &random_change(&mut rng)) {
                    use ErrorKind::*;
                    assert!(matches!(error.kind(), NoSuchObject | Frozen | Invalid), "{error}");
                }
            }
            rig.shorten_logs();
            let (wanted, machine) = (stats(&rig.machines[0]), &mut rig.machines[2]);
            machine.restart_after_cut(rng.u64(..));
            if cuts > 0 {
                let filler = |machine: &Machine| {
                    machine.store().version(&machine.state(), "c/filler").unwrap()
                };
                let newest =
                    wanted.iter().find(|it| it.0 == b"c/filler").and_then(|it| it.2.assigned());
                eventually("a refill", || is_torn(machine) || filler(machine).assigned() >= newest);
                std::thread::sleep(std::time::Duration::from_millis(rng.u64(..200)));
                machine.device.power().cut();
                machine.stop();
            }
        }
        rig.settle();
        let [sound, _, refilled] = &rig.machines[..] else { unreachable!() };
        assert_eq!(stats(refilled), stats(sound));
        assert!(
            content(refilled.store(), &refilled.state()) == content(sound.store(), &sound.state())
        );
    }
    rig.finish();
    Ok(())
}

#[test]
fn a_block_that_the_sender_cannot_read_is_never_taken_for_zeros() -> Result {
    let mut rig = rig_of(64 * MIB);
    rig.machines[2].stop();
    rig.client.commit(C, txn().write("o", 0, noise(1, MIB)))?;
    rig.shorten_logs();
    spoil_state(&rig.machines[0], 0);
    spoil_state(&rig.machines[1], 128 * KIB);
    rig.machines[2].start();
    rig.settle();
    wait_for_repair(&rig.machines[2]);
    assert!(
        rig.machines[2].store().read(&rig.machines[2].state(), "c/o", 0, MIB)? == noise(1, MIB)
    );
    Ok(())
}

#[test]
fn it_keeps_to_the_rate() -> Result {
    let mut rig = rig_of(64 * MIB);
    rig.machines[2].stop();
    put(&rig, "disk", 0, 4)?;
    rig.shorten_logs();
    rig.machines[2].config.refill_rate = NonZeroU64::new(2 * MIB);
    let start = Instant::now();
    rig.machines[2].start();
    rig.settle();
    assert!(start.elapsed().as_millis() >= 1800);
    Ok(())
}

#[test]
fn the_only_whole_replica_is_not_removed() -> Result {
    let mut rig = rig_of(64 * MIB);
    rig.client.remove_node(&rig.machines.remove(2).address())?;
    put(&rig, "disk", 0, 4)?;
    rig.settle();
    let (machine, unverified) = (&mut rig.machines[1], vec![1]);
    let state = machine.state();
    machine.stop();
    machine
        .mount()
        .commit(&state, txn().assign_version(0).attr_set("/state", "basis", unverified))?;
    machine.config.refill_rate = NonZeroU64::new(1);
    machine.start();
    rig.client.commit(C, txn().touch("o"))?;
    let error = rig.client.remove_node(&rig.machines[0].address()).unwrap_err();
    assert!(error.to_string().contains("are being refilled"), "{error}");

    rig.machines[1].stop();
    rig.machines[1].config.refill_rate = None;
    rig.machines[1].start();
    rig.finish();
    Ok(())
}

/// The leader and the replica that is refilled are a majority without the third.
#[test]
fn it_goes_on_from_another_sender_when_the_disk_of_the_first_hangs() -> Result {
    let mut rig = rig_of(64 * MIB);
    rig.machines[2].stop();
    put(&rig, "disk", 0, 4)?;
    rig.shorten_logs();
    rig.lead_from(0);
    let device = &rig.machines[1].device;
    let hang = (device.hold_reads(|_| true), device.hold_flushes());
    rig.machines[2].start();
    rig.client.commit(C, txn().touch("o"))?;
    drop(hang);
    rig.finish();
    Ok(())
}

/// Its third node, of 64 MiB, has just thrown away the 30 MiB of [`C`], and is getting them anew.
fn rig_in_refill(groups: u16, refill_rate: u64) -> Result<Rig> {
    let mut machines = [256, 256, 64].map(|size| Machine::new(size * MIB));
    // So that it gets every entry.
    machines[..2].iter_mut().for_each(|machine| machine.config.log_size = Some(64 * MIB));
    let mut rig = Rig::of(machines, groups);
    put(&rig, "disk", 0, 30)?;
    rig.lead_from(0);
    rig.settle();
    let state = rig.machines[2].collections(&format!("state-{}", rig.group())).remove(0);
    let (machine, nothing) = (&mut rig.machines[2], vec![0]);
    machine.stop();
    machine.mount().commit(&state, txn().assign_version(0).attr_set("/state", "basis", nothing))?;
    machine.config.refill_rate = NonZeroU64::new(refill_rate);
    machine.start();
    eventually("an emptied state", || machine.allocated() < 16 * MIB);
    Ok(rig)
}

#[test]
fn one_that_runs_out_of_room_leaves_that_to_the_other_groups() -> Result {
    let rig = rig_in_refill(2, 2 * MIB)?;
    rig.machines[2]
        .store()
        .commit("other", txn().create_collection().write("o", 0, noise(1, 36 * MIB)))?;
    eventually("its complaint", || {
        rig.client.status().groups.iter().flat_map(|it| &it.replicas).any(|it| it.lacks_room)
    });
    let is_elsewhere = |name: &String| rig.client.shape().group_of(name) != rig.group();
    let name = (0..).map(|nth: u32| nth.to_string()).find(is_elsewhere).unwrap();
    eventually("room", || {
        rig.client.commit(&name, txn().create_collection().write("o", 0, noise(2, MIB))).is_ok()
    });
    Ok(())
}

#[test]
fn the_log_of_a_torn_replica_leaves_room_for_its_state() -> Result {
    let mut rig = rig_in_refill(1, 16 * KIB)?;
    let machine = &rig.machines[2];
    let logged =
        || machine.store().omap_list(&machine.collections("log-1")[0], "log", &Query::all());
    let error = (0..).find_map(|seed| {
        let before = logged().unwrap().items.pop();
        let error = rig.client.commit(C, txn().write("disk", 0, noise(seed, MIB))).err();
        eventually("the entry", || error.is_some() || logged().unwrap().items.pop() != before);
        error
    });
    assert_eq!(error.unwrap().kind(), ErrorKind::NoSpace);
    assert!(machine.allocated() < 30 * MIB, "{}", machine.allocated());

    rig.machines[2].stop();
    rig.machines[2].config.refill_rate = None;
    rig.machines[2].start();
    rig.finish();
    Ok(())
}
