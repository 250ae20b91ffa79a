//! `AsyncStore`. A poll that blocked would hang these tests.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use bluestore::AsyncStore;
use bluestore::kvstore::Access;
use parking_lot::RwLock;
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
