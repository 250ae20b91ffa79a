use std::sync::mpsc::channel;
use std::thread;

use bluestore_blockdev::sim::Unflushed;
use bluestore_blockdev::{BlockDevice, Error};

use crate::{SECTOR, device, filling, reading, sectors, submit};

#[test]
fn held_writes_stay_unreadable_while_others_pass() {
    let device = device(0);
    thread::scope(|scope| {
        let hold = device.hold_writes(|range| range.start < 2 * SECTOR);
        let submitted = submit(&device, filling(0, 1, 1));
        let running = scope.spawn(|| device.run(filling(1, 1, 2)));
        hold.wait_for(2);
        submit(&device, filling(2, 1, 3)).recv().unwrap().unwrap();
        assert_eq!(sectors(&device, 3), [0, 0, 3]);
        assert!(submitted.try_recv().is_err() && !running.is_finished());

        hold.release();
        submitted.recv().unwrap().unwrap();
    });
    assert_eq!(sectors(&device, 3), [1, 2, 3]);
}

#[test]
fn contexts_in_flight_together_complete_out_of_order() {
    let device = device(0);
    let hold = device.hold_writes(|_| true);
    let (done, completed) = channel();
    for index in 0..20 {
        let done = done.clone();
        device.submit(filling(index, 1, 1), Box::new(move |_| done.send(index).unwrap()));
    }
    drop((done, hold));
    let order: Vec<_> = completed.iter().collect();
    assert!(order.len() == 20 && !order.is_sorted(), "{order:?}");
}

#[test]
fn a_slow_flush_does_not_cover_a_write_that_completes_meanwhile() {
    let device = device(0);
    device.run(filling(0, 2, 1)).unwrap();
    thread::scope(|scope| {
        let hold = device.hold_flushes();
        let first = scope.spawn(|| device.flush());
        hold.wait();
        device.run(filling(1, 1, 2)).unwrap();
        hold.let_through();
        first.join().unwrap().unwrap();

        let second = scope.spawn(|| device.flush());
        hold.wait();
        device.power_cycle_with(Unflushed::Lost);
        assert!(matches!(second.join().unwrap(), Err(Error::PowerLost)));
        device.flush().expect("a restart ends every hold");
    });
    assert_eq!(sectors(&device, 2), [1, 1]);
}

#[test]
fn a_held_read_sees_what_overtook_it() {
    let device = device(0);
    let hold = device.hold_reads(|_| true);
    let read = submit(&device, reading(1));
    device.run(filling(0, 1, 4)).unwrap();
    hold.release();
    assert_eq!(read.recv().unwrap().unwrap()[0][0], 4);
}

#[test]
fn a_late_discard_destroys_a_write_that_did_not_wait_for_it() {
    let device = device(0);
    let hold = device.hold_discards();
    let (done, is_done) = channel();
    device.discard(vec![0..SECTOR, 4096..8192], Box::new(move || done.send(()).unwrap()));
    device.run(filling(0, 1, 1)).unwrap();
    assert_eq!(hold.held(), 1);
    hold.release();
    is_done.recv().unwrap();
    assert_ne!(device.peek(0, 512).unwrap(), [1; 512]);
}

#[test]
fn a_cut_at_an_outsiders_step_fails_what_is_held() {
    let device = device(0);
    let _hold = device.hold_writes(|_| true);
    let held = submit(&device, filling(0, 1, 1));
    device.power().cut_after(0);
    device.power().step().unwrap_err();
    assert!(matches!(held.recv().unwrap(), Err(Error::PowerLost)));
}

#[test]
fn dropping_the_device_completes_what_is_held() {
    let device = device(0);
    let _hold = device.hold_writes(|_| true);
    let held = submit(&device, filling(0, 1, 1));
    drop(device);
    held.try_recv().unwrap().unwrap();
}
