//! No request fills the stores of a whole group.

use bluestore::Transaction;
use bluestore_replica::ErrorKind::NoSpace;

use crate::refusals::refused;
use crate::rig::*;

fn many(count: u64, add: impl Fn(&mut Transaction, u64) -> &mut Transaction) -> Transaction {
    let mut transaction = txn();
    (0..count).for_each(|nth| _ = add(&mut transaction, nth));
    transaction
}

#[test]
fn a_full_cluster_refuses_data_and_takes_removals() -> Result {
    let rig = Rig::of([(); 3].map(|()| Machine::new(32 * MIB)), 1);
    let put = |nth: u64| {
        rig.settle();
        rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, 512 * KIB)))
    };
    let (count, error) = (0..64).find_map(|nth| Some((nth, put(nth).err()?))).unwrap();
    assert!(error.kind() == NoSpace && count > 30, "{count}: {error}");
    (0..8).try_for_each(|nth: u64| rig.client.commit(C, txn().remove(nth.to_string())))?;
    put(count)?;
    rig.finish();
    Ok(())
}

#[test]
fn small_requests_that_would_take_much_space_are_refused() -> Result {
    let rig = Rig::of([Machine::new(64 * MIB)], 1);
    rig.client.commit(C, txn().touch("o").omap_set("o", "k", noise(1, MIB)))?;
    let requests = [
        many(100, |it, nth| it.clone_object("o", nth.to_string())),
        many(30_000, |it, nth| it.write("o", nth * 8192 + 4095, "xy")),
        many(5000, |it, nth| it.zero(format!("{nth:4000}"), 0, 0)),
    ];
    requests.iter().for_each(|request| refused(rig.client.commit(C, request), NoSpace, "is full"));
    rig.finish();
    Ok(())
}

#[test]
fn callers_who_come_at_once_are_not_promised_the_same_space() {
    let rig = Rig::of([Machine::new(32 * MIB)], 1);
    let (client, stall) = (&rig.client, rig.machines[0].device.hold_flushes());
    let (refusals, refused) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        for nth in 0..8 {
            let (refusals, put) =
                (refusals.clone(), txn().write([nth], 0, noise(1, 4 * MIB)).clone());
            scope.spawn(move || client.commit(C, &put).map_err(|error| refusals.send(error)));
        }
        drop(refusals);
        assert!(refused.iter().take(4).all(|error| error.to_string().contains("is full")));
        drop(stall);
    });
    rig.finish();
}

#[test]
fn a_leader_with_room_minds_a_majority_without() -> Result {
    let rig = Rig::of([256, 32, 32].map(|size| Machine::new(size * MIB)), 1);
    rig.lead_from(0);
    let put =
        |nth: u64| rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, 256 * KIB)));
    refused((0..200).try_for_each(|nth| put(nth).map(|()| rig.settle())), NoSpace, "is full");
    rig.finish();
    Ok(())
}

#[test]
fn a_large_object_is_cut_in_steps() -> Result {
    let rig = Rig::of([Machine::new(128 * MIB)], 1);
    let steps = || rig.machines[0].store().metrics().counters["large_object_steps"];
    for cut in [txn().truncate("o", 1).clone(), txn().zero("o", 0, 1 << 40).clone()] {
        rig.client.commit(C, &many(1000, |it, nth| it.write("o", nth * MIB, noise(1, 4096))))?;
        let before = steps();
        rig.client.commit(C, &cut)?;
        assert!(steps() > before);
    }
    Ok(())
}
