//! Operations that fail half-way.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bluestore_blockdev::sim::Fault;
use bluestore_bluefs::{BlueFs, Error};

use crate::hooked::hooked;
use crate::rig::{Rig, Shape, get, put};

#[test]
fn after_a_failed_write_or_flush_nothing_more_is_acknowledged() {
    for fault in [Fault::Write, Fault::NoSpace, Fault::Flush] {
        let rig = Rig::new(Shape::PLAIN, 0);
        let fs = rig.mkfs();
        put(&fs, "kept", b"acknowledged").unwrap();
        let mut log = fs.create("log").unwrap();
        log.append(b"in doubt").unwrap();
        rig.main.fail_next(fault);
        assert_eq!(log.sync().unwrap_err().is_no_space(), fault == Fault::NoSpace);

        for outcome in [log.sync(), log.append(b"more"), fs.remove("kept"), fs.sync(), fs.close()] {
            assert!(matches!(outcome, Err(Error::Poisoned(_))));
        }
        assert_eq!(get(&fs, "kept"), b"acknowledged");
        rig.crash((log, fs));
        assert_eq!(get(&rig.mount(), "kept"), b"acknowledged");
    }
}

#[test]
fn a_failed_read_at_mount_is_never_taken_for_the_end_of_the_log() {
    let rig = Rig::new(Shape::PLAIN, 0);
    put(&rig.mkfs(), "kept", b"acknowledged").unwrap();
    rig.main.set_fault_rate(Fault::Read, 0.4);
    let mounts: Vec<_> = (0..100).map(|_| BlueFs::mount(rig.volume())).collect();
    assert!(mounts.iter().any(Result::is_ok) && mounts.iter().any(Result::is_err));
    for mount in mounts {
        match mount {
            Ok(fs) => assert_eq!(fs.len("kept").unwrap(), 12),
            Err(error) => assert!(matches!(error, Error::Device(_)), "{error}"),
        }
    }
}

#[test]
fn after_a_panic_in_a_commit_nothing_more_is_acknowledged() {
    let rig = Rig::new(Shape::PLAIN, 0);
    rig.mkfs();
    let is_armed = Arc::new(AtomicBool::new(false));
    let device = hooked(&rig.main, {
        let is_armed = is_armed.clone();
        move || assert!(!is_armed.swap(false, Ordering::SeqCst), "this test wants a panic")
    });
    let fs = BlueFs::mount(rig.volume_on(device)).unwrap();
    put(&fs, "kept", b"acknowledged").unwrap();

    fs.rename("kept", "lost").unwrap();
    is_armed.store(true, Ordering::SeqCst);
    assert!(catch_unwind(AssertUnwindSafe(|| fs.sync())).is_err());

    assert!(matches!(fs.sync(), Err(Error::Poisoned(_))));
    rig.crash(fs);
    assert_eq!(get(&rig.mount(), "kept"), b"acknowledged");
}
