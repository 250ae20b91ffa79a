use std::collections::BTreeSet;
use std::sync::mpsc::channel;

use bluestore_blockdev::sim::{SimDevice, Unflushed};
use bluestore_blockdev::{BlockDevice, Error};

use crate::{SECTOR, device, filling, reading, sectors, submit};

/// Every state of the first `count` sectors that a power cut after `history` leaves, over seeds.
fn outcomes<T>(count: u64, history: impl Fn(&SimDevice) -> T) -> BTreeSet<Vec<u8>> {
    let outcome = |seed| {
        let device = device(seed);
        let _holds = history(&device);
        device.power_cycle();
        sectors(&device, count)
    };
    (0..400).map(outcome).collect()
}

#[test]
fn each_sector_independently_keeps_any_write_since_the_flush() {
    let seen = outcomes(3, |device| {
        device.run(filling(0, 3, 1)).unwrap();
        device.flush().unwrap();
        device.run(filling(0, 2, 2)).unwrap();
        device.run(filling(0, 2, 3)).unwrap();
    });
    let all = (1..=3).flat_map(|first| (1..=3).map(move |second| vec![first, second, 1]));
    assert_eq!(seen, all.collect());
}

#[test]
fn a_write_in_flight_may_land_although_it_fails_and_a_flush_has_passed() {
    let seen = outcomes(1, |device| {
        let hold = device.hold_writes(|_| true);
        let outcome = submit(device, filling(0, 1, 7));
        device.flush().unwrap();
        device.power().cut();
        assert!(matches!(outcome.recv().unwrap(), Err(Error::PowerLost)));
        hold
    });
    assert_eq!(seen, [vec![0], vec![7]].into());
}

#[test]
fn the_same_seed_tears_the_same_way() {
    let torn = |seed| {
        let device = device(seed);
        let round = |byte| {
            device.run(filling(0, 64, byte)).unwrap();
            device.power_cycle();
            sectors(&device, 64)
        };
        (1..10).map(round).collect::<Vec<_>>()
    };
    assert_eq!(torn(5), torn(5));
    assert_ne!(torn(5), torn(6));
}

#[test]
fn the_device_and_an_outsider_share_one_count_of_steps() {
    let device = device(0);
    let power = device.power();
    power.cut_after(4);
    device.run(filling(0, 1, 1)).unwrap();
    power.step().unwrap();
    device.flush().unwrap();
    device.run(reading(1)).unwrap();
    assert!(power.is_on());

    assert!(matches!(power.step(), Err(Error::PowerLost)));
    assert!(matches!(device.run(filling(0, 1, 2)), Err(Error::PowerLost)));
    assert!(matches!(device.flush(), Err(Error::PowerLost)));
    assert_eq!((power.is_on(), power.steps()), (false, 4));

    device.power_cycle_with(Unflushed::Kept);
    assert_eq!(device.run(reading(1)).unwrap()[0][0], 1, "nothing lands after the cut");
}

#[test]
fn a_killed_process_leaves_its_writes_readable_but_not_durable() {
    let device = device(0);
    device.run(filling(0, 1, 1)).unwrap();
    device.restart_process();
    assert_eq!(device.run(reading(1)).unwrap()[0][0], 1);
    assert!(!device.is_flushed(1..2) && device.is_flushed(SECTOR..2 * SECTOR));
    device.power_cycle_with(Unflushed::Lost);
    assert_eq!(sectors(&device, 1), [0]);
}

#[test]
fn a_discard_leaves_zeros_or_garbage_and_power_loss_may_undo_it() {
    let kind = |device: &SimDevice| match &device.peek(0, 512).unwrap()[..] {
        bytes if bytes == [0; 512] => "zeros",
        bytes if bytes == [1; 512] => "old",
        _ => "garbage",
    };
    let (mut at_once, mut after_cut) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..50 {
        let device = device(seed);
        device.run(filling(0, 1, 1)).unwrap();
        device.flush().unwrap();
        let (done, is_done) = channel();
        device.discard(vec![0..SECTOR, SECTOR..1 << 40], Box::new(move || done.send(()).unwrap()));
        is_done.recv().unwrap();
        at_once.insert(kind(&device));
        device.power_cycle();
        after_cut.insert(kind(&device));
    }
    assert_eq!(at_once, ["garbage", "zeros"].into());
    assert_eq!(after_cut, ["garbage", "old", "zeros"].into());
}
