//! What only the build on shuttle promises.

#![cfg(bluestore_shuttle)]

use std::collections::BTreeSet;
use std::time::Duration;

use bluestore_sync::channel::{RecvTimeoutError, unbounded};
use bluestore_sync::{Condvar, Mutex, now, thread, with_seed};

const HOUR: Duration = Duration::from_secs(3600);

fn race() -> Vec<u8> {
    let order = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for name in 0..3 {
            let order = &order;
            scope.spawn(move || (0..20).for_each(|_| order.lock().push(name)));
        }
    });
    order.into_inner()
}

#[test]
fn a_seed_always_gives_one_order_and_other_seeds_others() {
    let orders = || (0..40).map(|seed| with_seed(seed, race).unwrap()).collect::<Vec<_>>();
    assert_eq!(orders(), orders());
    assert!(BTreeSet::from_iter(orders()).len() > 20);
}

#[test]
fn timeouts_come_in_order_and_take_no_real_time() {
    let outcomes = with_seed(1, || {
        let ((sender, receiver), started) = (unbounded(), now());
        thread::spawn(move || {
            thread::sleep(3 * HOUR);
            sender.send("late").unwrap();
        });
        let outcomes = [(); 3].map(|()| receiver.recv_timeout(2 * HOUR));
        (outcomes, (now() - started).as_secs() / 3600)
    });
    let expected =
        [Err(RecvTimeoutError::Timeout), Ok("late"), Err(RecvTimeoutError::Disconnected)];
    assert_eq!(outcomes, Some((expected, 3)));
}

#[test]
fn a_wake_up_that_can_be_missed_hangs_for_some_seeds() {
    let careless = || {
        let (lock, changed) = (Mutex::new(()), Condvar::new());
        thread::scope(|scope| {
            scope.spawn(|| changed.notify_one());
            changed.wait(&mut lock.lock());
        });
    };
    let ended: BTreeSet<_> = (0..100).map(|seed| with_seed(seed, careless).is_some()).collect();
    assert_eq!(ended, [false, true].into());
}
