use bluestore_blockdev::sim::{Fault, Unflushed};
use bluestore_blockdev::{BlockDevice, Error};
use rstest::rstest;

use crate::{device, filling, reading, sectors};

#[rstest]
fn a_failed_write_is_partly_applied(#[values(Fault::Write, Fault::NoSpace)] fault: Fault) {
    let device = device(0);
    device.fail_next(fault);
    device.run(reading(1)).unwrap();
    let error = device.run(filling(0, 64, 1)).unwrap_err();
    assert!(matches!(error, Error::Write { offset: 0, .. }));
    assert_eq!(error.is_no_space(), fault == Fault::NoSpace);
    let left = sectors(&device, 64);
    assert!(left.contains(&0) && left.contains(&1));
    device.run(filling(0, 64, 1)).expect("only the next write fails");
}

#[test]
fn reads_fail_at_the_given_rate_until_faults_are_cleared() {
    let device = device(0);
    let failures = || (0..1000).filter(|_| device.run(reading(1)).is_err()).count() as u64;
    device.set_fault_rate(Fault::Read, 0.2);
    let failed = failures();
    assert!((150..250).contains(&failed), "{failed}");
    assert_eq!(device.faults_injected(), failed);
    device.clear_faults();
    assert_eq!(failures(), 0);
}

#[test]
fn a_failed_flush_sticks_and_a_flush_after_a_restart_does_not_bring_its_data_back() {
    let loses_data = |seed| {
        let device = device(seed);
        device.run(filling(0, 8, 1)).unwrap();
        device.fail_next(Fault::Flush);
        for _ in 0..2 {
            assert!(matches!(device.flush(), Err(Error::Flush(_))));
        }
        device.restart_process();
        device.flush().unwrap();
        sectors(&device, 8).contains(&0)
    };
    assert!((0..20).any(loses_data));
}

#[test]
fn power_can_fail_between_the_halves_of_a_short_write() {
    let device = device(0);
    device.fail_next(Fault::Short);
    device.power().cut_after(1);
    assert!(matches!(device.run(filling(0, 2, 1)), Err(Error::PowerLost)));
    device.power_cycle_with(Unflushed::Kept);
    assert_eq!(sectors(&device, 2), [1, 0]);
}

#[test]
fn a_sector_is_unreadable_until_it_is_written() {
    let device = device(0);
    device.make_unreadable(0..1);
    device.run(filling(1, 1, 1)).unwrap();
    assert!(matches!(device.run(reading(1)), Err(Error::Read { .. })));
    device.run(filling(0, 1, 1)).unwrap();
    device.run(reading(1)).unwrap();
}
