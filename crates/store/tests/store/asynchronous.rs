//! `AsyncStore`. A poll that blocked would hang these tests.

use std::collections::HashSet;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use bluestore::kvstore::Access;
use bluestore::{AsyncStore, ErrorKind, Query};
use parking_lot::{Mutex, RwLock};
use pollster::block_on;

use crate::rig::*;

fn is_pending(future: std::pin::Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

#[test]
fn a_submission_under_a_full_throttle_does_not_block() -> Result {
    let rig = Rig::new(16 * MIB);
    let blocking = Arc::new(rig.start(&[("throttle_bytes", "64k")]));
    // The first id is reserved by a commit.
    blocking.commit(C, txn().touch("a"))?;
    let (store, stall) = (AsyncStore::new(blocking.clone()), rig.stall());
    let write = |name| txn().write(name, 0, noise(1, MIB)).clone();
    let first = block_on(store.submit(C, write("a")))?;

    let mut second = pin!(store.commit(C, write("b")));
    assert!(is_pending(second.as_mut()));
    eventually("the throttle is met", || counter(&blocking, "throttle_waits") > 0);
    assert!(is_pending(second.as_mut()));
    assert_eq!(block_on(store.read(C, "a", 0, MIB))?, noise(1, MIB));
    drop(stall);
    Ok(block_on(first).and(block_on(second))?)
}

#[test]
fn a_read_that_misses_the_cache_of_rows_does_not_block() -> Result {
    let rig = Rig::new(16 * MIB);
    rig.start(&[]).commit(C, txn().write("o", 0, noise(1, MIB)))?;
    let (store, gate) = (AsyncStore::new(rig.mount(&[])), Arc::new(RwLock::new(())));
    let (shut, same_gate, (arrives, arrived)) =
        (gate.write(), gate.clone(), std::sync::mpsc::channel());
    rig.kv.set_hook(move |access| {
        if !matches!(access, Access::Submit | Access::Sync) {
            drop((arrives.send(()), same_gate.read()));
        }
        Ok(())
    });
    {
        let mut read = pin!(store.read(C, "o", 0, MIB));
        assert!(is_pending(read.as_mut()));
        arrived.recv()?;
        assert!(is_pending(read.as_mut()));
        drop(shut);
        assert_eq!(block_on(read)?, noise(1, MIB));
    }
    Ok(block_on(store.close())?)
}

#[test]
fn a_thousand_calls_that_wait_take_few_threads() -> Result {
    let store = AsyncStore::new(Rig::new(16 * MIB).start(&[]));
    let (gate, threads) = (Arc::new(RwLock::new(())), Arc::new(Mutex::new(HashSet::new())));
    let shut = gate.write();
    let call = |_| {
        let (gate, threads) = (gate.clone(), threads.clone());
        Box::pin(store.run(move |_| {
            threads.lock().insert(std::thread::current().id());
            drop(gate.read());
        }))
    };
    let mut calls: Vec<_> = (0..1000).map(call).collect();
    assert!(calls.iter_mut().all(|call| is_pending(call.as_mut())));
    eventually("the pool is full", || threads.lock().len() >= 64);
    assert!(calls.iter_mut().all(|call| is_pending(call.as_mut())));
    assert_eq!(threads.lock().len(), 64);
    drop(shut);
    // Calls that nobody polls hold up no other.
    assert!(!block_on(store.exists(C, "o"))?);
    calls.into_iter().for_each(block_on);
    Ok(())
}

#[test]
fn it_uploads_and_reads_snapshots() -> Result {
    let store = AsyncStore::new(Rig::new(16 * MIB).start(&[]));
    block_on(async {
        let upload = store.upload(C, "o").await?;
        upload.append("first").await?;
        upload.run(|upload| upload.omap_set("key", "value")).await?;
        let before = store.snapshot(C).await?;
        let commit = upload.finish().await?;
        assert_eq!(commit.version(), Some(store.version(C, "o").await?));
        commit.await?;
        fails!(upload.append("late").await, ErrorKind::Unsupported(_));
        assert!(!before.exists(C, "o").await?);
        assert_eq!(store.omap_get(C, "o", "key").await?.unwrap(), "value");
        assert_eq!(store.list(C, Query::all()).await?.items, [b"o"]);

        drop(store.upload(C, "dropped").await?);
        eventually("it is freed", || block_on(store.statfs()).unwrap().objects == 1);
        Ok(())
    })
}
