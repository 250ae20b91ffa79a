//! What a cluster does otherwise than one store, or with other means.

use std::time::Duration;

use bluestore::{Condition, ErrorKind as Kind, Query, RemoteCause};
use bluestore_replica::{ErrorKind, MAX_PAYLOAD};

use crate::rig::*;

#[test]
fn a_version_ends_with_each_change_and_outlasts_its_leader() -> Result {
    let mut rig = Rig::new();
    let holds = |rig: &Rig, version| {
        // Its own touch does not count, and the last operation keeps it from being made.
        let mut check = txn();
        check.touch("o").require("o", Condition::Unchanged(version)).remove("missing");
        rig.client.commit(C, &check).unwrap_err().kind() != ErrorKind::ConditionFailed
    };
    rig.client.commit(C, txn().write("p", 0, "x"))?;
    let changes = [
        txn().touch("o").clone(),
        txn().attr_clear("o").clone(),
        txn().clone_object("p", "o").clone(),
        txn().remove("o").rename("p", "o").clone(),
        txn().remove("o").clone(),
        txn().write("o", 0, "y").clone(),
    ];
    for change in changes {
        let version = rig.client.version(C, "o")?;
        assert!(holds(&rig, version));
        rig.client.commit(C, &change)?;
        assert!(!holds(&rig, version), "{change:?}");
    }
    let (version, leader) = (rig.client.version(C, "o")?, rig.leader());
    rig.client.commit(C, txn().clone_object("o", "q"))?;
    rig.machines[leader].stop();
    assert!(holds(&rig, version));
    Ok(())
}

#[test]
fn an_upload_appears_whole_and_an_abandoned_one_is_freed() -> Result {
    let rig = Rig::with(1, |config| config.upload_timeout = Duration::from_secs(3));
    let (client, stored) = (&rig.client, || {
        let machine = &rig.machines[0];
        machine.store().list(&machine.collections("state-1")[0], &Query::all()).unwrap().items.len()
    });
    client.commit(C, txn().write("o", 0, "old").attr_set("o", "old", ""))?;
    let mut upload = client.upload(C, "o")?;
    upload.append(noise(1, MIB))?;
    upload.append_sparse(vec![0; 8192])?;
    upload.attr_set("k", "v")?;
    upload.skip(5)?;
    assert_eq!(client.read(C, "o", 0, 9)?, "old");
    assert_eq!(client.list(C, &Query::all())?.items, [b"o"]);
    upload.finish()?.wait()?;
    assert_eq!(client.read(C, "o", 0, u64::MAX)?, [&noise(1, MIB)[..], &[0; 8197]].concat());
    assert_eq!(client.stat(C, "o")?.stored, MIB);
    assert_eq!(client.attr_list(C, "o", &Query::all())?.items, [(b"k".into(), "v".into())]);

    rig.settle();
    let before = stored();
    client.upload(C, "dropped")?.append("x")?;
    rig.settle();
    assert_eq!(stored(), before);
    let mut idle = client.upload(C, "idle")?;
    eventually("the upload", || stored() > before);
    eventually("its expiry", || stored() == before);
    assert!(idle.append("x").unwrap_err().to_string().contains("idle for too long"));
    assert!(matches!(idle.finish().unwrap_err().kind(), Kind::NoSuchObject));
    Ok(())
}

#[test]
fn the_largest_transaction_and_read_get_through() -> Result {
    let rig = Rig::of([(); 2].map(|()| Machine::new(256 * MIB)), 1);
    let data = noise(1, MAX_PAYLOAD - 64);
    rig.client.commit(C, txn().write("o", 0, data.clone()).truncate("o", MAX_PAYLOAD + 1))?;
    assert!(rig.client.read(C, "o", 0, MAX_PAYLOAD)?.starts_with(&data));
    let error = rig.client.read(C, "o", 0, u64::MAX).unwrap_err();
    assert!(matches!(error.kind(), Kind::Remote { cause: RemoteCause::TooLarge, .. }));
    Ok(())
}

#[test]
fn applying_takes_no_flush_and_groups_share_theirs() -> Result {
    let rig = Rig::with(8, |_| {});
    let names: Vec<_> = (0..32).map(|nth| nth.to_string()).collect();
    names.iter().try_for_each(|name| rig.client.commit(name, txn().create_collection()))?;
    rig.settle();
    // The disk is held up until each of the groups has an entry waiting for it.
    let (store, stall) = (rig.machines[0].store(), rig.machines[0].device.hold_flushes());
    let counter = |name| store.metrics().counters[name];
    let (flushes, transactions) = (counter("groups"), counter("transactions"));
    for name in &names {
        rig.client.commit(name, txn().touch("o"))?;
    }
    drop(stall);
    rig.settle();
    store.drain()?;
    let (flushes, transactions) =
        (counter("groups") - flushes, counter("transactions") - transactions);
    assert!(transactions >= 32 + 8 && flushes * 2 < transactions, "{flushes} for {transactions}");
    Ok(())
}

#[tokio::test]
async fn a_client_and_a_node_work_on_another_runtimes_thread() -> Result {
    let rig = Rig::of([Machine::new(32 * MIB)], 1);
    for _ in 0..200 {
        rig.client.commit(C, txn().touch("o"))?;
    }
    assert!(rig.client.exists(C, "o")?);
    Ok(())
}
