//! Snapshots, backups, usage and quotas, on a cluster.

use bluestore::{ErrorKind, MkfsOptions, Options, Query, Readable, Store};
use bluestore_archive::{Export, Scope, Since, export, import, take_snapshots};
use bluestore_replica::ErrorKind::{Frozen, OverQuota};

use crate::refusals::refused;
use crate::rig::*;

fn objects(store: &dyn Readable) -> Result<Vec<impl PartialEq + use<>>> {
    let mut all = Vec::new();
    for collection in store.collections()? {
        for name in store.list(&collection, &Query::all())?.items {
            let (stat, data) =
                (store.stat(&collection, &name)?, store.read(&collection, &name, 0, 16 * MIB)?);
            let attributes = store.attr_list(&collection, &name, &Query::all())?.items;
            let quota = store.stat_collection(&collection)?.quota;
            all.push((collection.clone(), quota, name, stat.frozen, data, attributes));
        }
    }
    Ok(all)
}

#[test]
fn a_frozen_object_has_one_id_on_all_replicas_and_refuses_changes() -> Result {
    let rig = Rig::new();
    rig.client.commit(C, txn().write("o", 0, "old").freeze("o"))?;
    refused(rig.client.commit(C, txn().write("o", 0, noise(1, MIB))), Frozen, "c/o");
    let mut upload = rig.client.upload(C, "o")?;
    upload.append("new")?;
    assert!(matches!(upload.finish().unwrap_err().kind(), ErrorKind::Frozen));
    rig.client
        .commit(C, txn().clone_object("o", "p").freeze("p").thaw("o").write("o", 0, "new"))?;
    assert_eq!(Vec::from_iter(rig.client.diff((C, b"p"), (C, b"o"))).len(), 1);
    rig.finish();
    Ok(())
}

#[test]
fn a_snapshot_outlasts_a_new_leader_and_after_its_nodes_end_gives_what_has_not_changed() -> Result {
    let mut rig = Rig::new();
    rig.client.commit(C, txn().write("same", 0, "old").write("changed", 0, "old").touch("gone"))?;
    rig.lead_from(0);
    let snapshot = rig.client.snapshot(Some(C))?;
    rig.client.commit(C, txn().write("changed", 0, "new").remove("gone").touch("new"))?;
    rig.lead_from(1);
    assert_eq!(snapshot.read(C, "changed", 0, 9)?, "old");
    assert_eq!(snapshot.list(C, &Query::all())?.items, [&b"changed"[..], b"gone", b"same"]);

    rig.machines.iter_mut().for_each(Machine::stop);
    rig.machines.iter_mut().for_each(Machine::start);
    assert_eq!(snapshot.read(C, "same", 0, 9)?, "old");
    for name in ["changed", "gone", "new"] {
        assert!(matches!(
            snapshot.read(C, name, 0, 9).unwrap_err().kind(),
            ErrorKind::ChangedWhileRead
        ));
    }
    assert!(snapshot.list(C, &Query::all()).unwrap_err().to_string().contains("lost the snapshot"));
    Ok(())
}

#[test]
fn a_snapshot_that_is_dropped_keeps_no_space() -> Result {
    let rig = Rig::of([Machine::new(64 * MIB)], 1);
    rig.client.commit(C, txn().write("o", 0, noise(1, 8192)))?;
    let (snapshot, store) = (rig.client.snapshot(None)?, rig.machines[0].store());
    rig.client.commit(C, txn().remove("o"))?;
    assert!(store.kept_by_snapshots() > 0);
    drop(snapshot);
    eventually("its end", || store.kept_by_snapshots() == 0);
    Ok(())
}

#[test]
fn a_collection_takes_its_unfinished_uploads_with_it() -> Result {
    let rig = Rig::of([Machine::new(64 * MIB)], 1);
    let mut upload = rig.client.upload(C, "o")?;
    upload.append(noise(1, 8192))?;
    assert_eq!(rig.client.usage(C)?.allocated, 8192);
    rig.client.commit(C, txn().remove_collection())?;
    rig.client.commit(C, txn().create_collection())?;
    assert_eq!(rig.client.usage(C)?.allocated, 0);
    assert!(upload.finish().unwrap_err().to_string().contains("has been abandoned"));
    Ok(())
}

#[test]
fn backups_go_from_a_cluster_to_a_store_and_back() -> Result {
    let (rig, folder) = (Rig::with(4, |_| {}), tempfile::tempdir()?);
    Store::mkfs(&folder, 128 * MIB, &MkfsOptions::default())?;
    let (backup, client) = (Store::mount(&folder, &Options::default())?, &rig.client);
    let collections = ["a", "b", "d", "e"];
    for (seed, name) in (0..).zip(collections) {
        let mut first = txn();
        first.create_collection().set_quota(Some(50 * MIB)).write("vm", 0, noise(seed, 2 * MIB));
        client
            .commit(name, first.attr_set("vm", "k", "v").clone_range("vm", 0, MIB, "part", 4096))?;
    }
    let mut sizes = Vec::new();
    for day in 0..5u64 {
        take_snapshots(client, &Scope::Store, &day.to_string().parse()?)?;
        for name in collections {
            client.commit(name, txn().write("vm", day * 8192, noise(day + 9, 100)))?;
        }
        let (snapshot, mut archive) = (client.snapshot(None)?, Vec::new());
        let since = day.checked_sub(1).map(|it| Since::Tag(it.to_string().parse().unwrap()));
        since.into_iter().fold(Export::new(&*snapshot), Export::since).write(&mut archive)?;
        import(&backup, &archive[..])?;
        assert!(objects(&backup)? == objects(client)?);
        sizes.push(archive.len() as u64);
    }
    assert!(sizes[0] < 9 * MIB && sizes[1] < MIB / 4 && sizes[4] == sizes[1], "{sizes:?}");

    let (other, mut archive) = (Rig::of([Machine::new(64 * MIB)], 2), Vec::new());
    export(client, &mut archive)?;
    import(&other.client, &archive[..])?;
    assert!(other.client.usage("a")?.allocated < 3 * MIB);
    // The second time it has the snapshots already.
    import(&other.client, &archive[..])?;
    assert!(objects(&other.client)? == objects(client)?);
    rig.finish();
    Ok(())
}

#[test]
fn usage_counts_shared_space_once_and_a_quota_refuses_only_growth() -> Result {
    let rig = Rig::new();
    let commit = |change: &bluestore::Transaction| rig.client.commit(C, change);
    let is_over = |change: &bluestore::Transaction| {
        commit(change).is_err_and(|it| matches!(it.kind(), OverQuota { .. }))
    };
    rig.client.commit("other", txn().create_collection().write("o", 0, noise(0, MIB)))?;
    commit(txn().write("vm", 0, noise(1, 2 * MIB)).clone_object("vm", "vm@1"))?;
    commit(txn().write("own", 0, noise(2, MIB)))?;
    let usage = rig.client.usage(C)?;
    assert_eq!((usage.objects, usage.stored, usage.allocated), (3, 5 * MIB, 3 * MIB));

    commit(txn().set_quota(Some(3 * MIB + 100 * KIB)))?;
    for leader in 0..2 {
        rig.lead_from(leader);
        assert!(is_over(txn().write("new", 0, noise(3, 200 * KIB))));
        assert!(is_over(txn().write("vm", 0, noise(3, 200 * KIB))));
        let pricks =
            (0..50).flat_map(|nth| Vec::from_iter(txn().zero("vm", nth * 4096, 1).operations()));
        assert!(is_over(&pricks.collect()));
        assert!(is_over(txn().omap_set("own", "k", noise(3, 200 * KIB))));
        (0..3).try_for_each(|seed| commit(txn().write("own", 0, noise(seed, MIB))))?;
        let mut upload = rig.client.upload(C, "up")?;
        let error = (0..3).try_for_each(|_| upload.append(noise(1, 64 * KIB))).unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::OverQuota { .. }), "{error}");
    }
    std::thread::scope(|scope| {
        for name in 0..8 {
            scope.spawn(move || {
                (0..).find(|nth| is_over(txn().write([name], nth * 4096, noise(1, 4096))))
            });
        }
    });
    let usage = rig.client.usage(C)?;
    assert!((3 * MIB + 90 * KIB..=3 * MIB + 100 * KIB).contains(&usage.charged()), "{usage:?}");

    commit(txn().set_quota(Some(MIB)))?;
    commit(txn().vacate("vm").vacate("missing").remove("vm@1").truncate("own", 64 * KIB))?;
    commit(txn().write("new", 0, noise(3, 500 * KIB)))?;
    commit(txn().set_quota(None))?;
    commit(txn().write("new", 0, noise(3, 2 * MIB)))?;
    rig.finish();
    Ok(())
}
