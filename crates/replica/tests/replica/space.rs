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
fn a_leader_with_room_minds_each_replica_without() -> Result {
    let rig = Rig::of([256, 256, 32].map(|size| Machine::new(size * MIB)), 1);
    rig.lead_from(0);
    let put =
        |nth: u64| rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, 256 * KIB)));
    refused((0..200).try_for_each(|nth| put(nth).map(|()| rig.settle())), NoSpace, "is full");
    rig.finish();
    Ok(())
}

#[test]
fn a_follower_that_is_behind_is_not_promised_more_than_it_holds() {
    let mut machines = [256, 256, 32].map(|size| Machine::new(size * MIB));
    // The leader goes on counting on it for ten of these.
    machines.iter_mut().for_each(|it| it.config.heartbeat = std::time::Duration::from_millis(500));
    let rig = Rig::of(machines, 1);
    rig.lead_from(0);
    rig.settle();
    let stall = rig.machines[2].device.hold_flushes();
    let put = |nth: u64| rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, 4 * MIB)));
    refused((0..8).try_for_each(put), NoSpace, "is full");
    drop(stall);
    rig.finish();
}

#[test]
fn leaders_who_fill_the_same_nodes_at_once_stop_none() -> Result {
    let rig = Rig::of([(); 5].map(|()| Machine::new(48 * MIB)), 8);
    let names = Vec::from_iter((0..16).map(|nth| format!("c{nth}")));
    names.iter().try_for_each(|name| rig.client.commit(name, txn().create_collection()))?;
    let fill = |name: &String| {
        let put = |nth: u64| {
            rig.client.commit(name, txn().write(nth.to_string(), 0, noise(nth, 2 * MIB)))
        };
        refused((0..).try_for_each(put), NoSpace, "is full");
    };
    std::thread::scope(|scope| names.iter().for_each(|name| _ = scope.spawn(|| fill(name))));
    for name in &names {
        for object in rig.client.list(name, &bluestore::Query::all())?.items {
            rig.client.commit(name, txn().remove(object))?;
        }
    }
    eventually("room", || rig.client.commit(C, txn().write("o", 0, noise(1, 2 * MIB))).is_ok());
    rig.finish();
    Ok(())
}

#[test]
fn a_node_that_returns_to_more_than_it_holds_stays_up_and_catches_up_when_that_fits() -> Result {
    let mut machines = [128, 128, 16].map(|size| Machine::new(size * MIB));
    // So it is sent entries first.
    machines[..2].iter_mut().for_each(|machine| machine.config.log_size = Some(32 * MIB));
    let mut rig = Rig::of(machines, 1);
    rig.machines[2].stop();
    for nth in 0..20 {
        rig.client.commit(C, txn().write(nth.to_string(), 0, noise(nth, MIB)))?;
    }
    rig.machines[2].start();
    eventually("its complaint", || {
        rig.client.status().groups[1].replicas.iter().any(|it| it.lacks_room)
    });
    assert!(!rig.client.status().is_healthy());
    eventually("a refusal", || {
        rig.client.commit(C, txn().write("more", 0, "x")).is_err_and(|it| it.kind() == NoSpace)
    });
    (4..20).try_for_each(|nth: u64| rig.client.commit(C, txn().remove(nth.to_string())))?;
    rig.finish();
    Ok(())
}

#[test]
fn a_large_write_reaches_each_disk_once_and_outlasts_a_power_cut() -> Result {
    let mut rig = Rig::of([Machine::new(128 * MIB)], 1);
    let before = rig.machines[0].device.stats().bytes_written;
    let writes = [(0, 4 * MIB), (5 * MIB + 17, 4 * MIB + 5), (12 * MIB + 4096, 4 * MIB - 1)];
    let change = many(3, |it, nth| {
        let (offset, len) = writes[nth as usize];
        it.write("o", offset, noise(nth, len)).write("small", nth, "x")
    });
    rig.client.commit(C, &change)?;
    let machine = &mut rig.machines[0];
    machine.store().drain()?;
    assert!(machine.device.stats().bytes_written - before < 13 * MIB);
    rig.client
        .commit(C, &change.operations().chain(txn().rename("o", "p").operations()).collect())?;
    machine.device.power().cut();
    machine.restart_after_cut(1);
    for (nth, (offset, len)) in (0..).zip(writes) {
        assert!(rig.client.read(C, "p", offset, len)? == noise(nth, len));
    }
    assert_eq!(rig.client.read(C, "p", 5 * MIB, 17)?, [0; 17][..]);

    rig.client.commit(C, txn().remove("p"))?;
    eventually("the space back", || rig.machines[0].allocated() < MIB);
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
