use std::collections::BTreeSet;
use std::sync::{Arc, Barrier};
use std::{io, thread};

use bluestore_kvstore::{Access, KvStore, MemKv, Result};

use crate::{PLAIN, numbered, router, unbroken_count};

/// Runs `meanwhile` while a sync of `kv` is held in the hook.
fn during_a_sync(kv: &MemKv, meanwhile: impl FnOnce()) -> Result<()> {
    let gate = Arc::new(Barrier::new(2));
    let in_hook = Arc::clone(&gate);
    kv.set_hook(move |access| {
        if access == Access::Sync {
            in_hook.wait();
            in_hook.wait();
        }
        Ok(())
    });
    thread::scope(|scope| {
        let sync = scope.spawn(|| kv.sync());
        gate.wait();
        meanwhile();
        gate.wait();
        sync.join().unwrap()
    })
}

/// How many numbered batches are left after `prepare` and a power cut, over many seeds.
fn survivors(prepare: impl Fn(&MemKv)) -> Vec<u32> {
    let count = |seed| {
        let kv = MemKv::new(router());
        prepare(&kv);
        kv.power_cycle(seed);
        let kept = unbroken_count(&kv);
        kv.power_cycle(!seed);
        assert_eq!(unbroken_count(&kv), kept, "what survived one cut is durable");
        kept
    };
    (0..50).map(count).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_power_cut_keeps_the_synced_batches_and_any_prefix_of_the_rest() {
    let counts = survivors(|kv| {
        (0..2).for_each(|n| kv.submit_sync(&numbered(n, 1)).unwrap());
        (2..5).for_each(|n| kv.submit(&numbered(n, 1)).unwrap());
    });
    assert_eq!(counts, [2, 3, 4, 5]);
}

#[test]
fn a_stalled_sync_lets_others_go_on_and_does_not_cover_their_batches() {
    let counts = survivors(|kv| {
        kv.submit(&numbered(0, 1)).unwrap();
        during_a_sync(kv, || kv.submit(&numbered(1, 1)).unwrap()).unwrap();
    });
    assert_eq!(counts, [1, 2]);
}

#[test]
fn a_sync_that_a_power_cut_overtakes_fails() {
    let kv = MemKv::new(router());
    kv.submit(&numbered(0, 1)).unwrap();
    assert!(during_a_sync(&kv, || kv.power_cycle(0)).is_err());
}

#[test]
fn the_hook_fails_every_kind_of_call_and_nothing_changes() {
    let counts = survivors(|kv| {
        kv.submit(&numbered(0, 1)).unwrap();
        kv.set_hook(|_| Err(io::ErrorKind::StorageFull.into()));
        assert!(kv.get(PLAIN, b"").unwrap_err().is_no_space());
        assert!(kv.scan(PLAIN, b"", None).next().unwrap().unwrap_err().is_no_space());
        assert!(kv.submit(&numbered(1, 1)).unwrap_err().is_no_space());
        assert!(kv.sync().unwrap_err().is_no_space());
        kv.set_hook(|_| Ok(()));
    });
    assert_eq!(counts, [0, 1]);
}
