//! The simulated device is as cruel as it says, and no crueller.

mod faults;
mod holds;
mod power;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use bluestore_blockdev::sim::{Fault, SimDevice};
use bluestore_blockdev::{
    AlignedBuf, BlockDevice, CopyOnWriteDevice, CountingDevice, DeviceKind, Geometry, IoContext,
    Purpose, Result, conformance,
};
use rstest::rstest;

const SECTOR: u64 = 512;

/// A device of a terabyte, which only a sparse simulation could hold.
fn device(seed: u64) -> SimDevice {
    SimDevice::with_geometry(Geometry::new(1 << 40, 512, DeviceKind::Flash).unwrap(), seed)
}

/// Fills `count` sectors from the `first` with `byte`.
fn filling(first: u64, count: u64, byte: u8) -> IoContext {
    let mut io = IoContext::new();
    io.write(first * SECTOR, vec![byte; (count * SECTOR) as usize].into());
    io
}

fn reading(count: u64) -> IoContext {
    let mut io = IoContext::new();
    io.read(0, (count * SECTOR) as usize);
    io
}

fn submit(device: &SimDevice, io: IoContext) -> Receiver<Result<Vec<AlignedBuf>>> {
    let (done, outcome) = channel();
    device.submit(io, Box::new(move |result| drop(done.send(result))));
    outcome
}

/// The byte that fills each of the first `count` sectors.
fn sectors(device: &SimDevice, count: u64) -> Vec<u8> {
    let bytes = device.peek(0, (count * SECTOR) as usize).unwrap();
    let fill = |sector: &[u8]| {
        assert!(sector.iter().all(|&byte| byte == sector[0]), "a sector is torn");
        sector[0]
    };
    bytes.chunks(SECTOR as usize).map(fill).collect()
}

#[rstest]
fn it_conforms_even_with_short_transfers(#[values(512, 4096)] sector_size: u32) {
    let geometry = Geometry::new(conformance::MIN_SIZE, sector_size, DeviceKind::Rotational);
    let device = SimDevice::with_geometry(geometry.unwrap(), 1);
    device.set_fault_rate(Fault::Short, 0.5);
    conformance::run(device);
}

#[rstest]
fn a_copy_on_write_conforms_and_only_reads_its_original(#[values(512, 4096)] sector_size: u32) {
    let geometry = Geometry::new(conformance::MIN_SIZE, sector_size, DeviceKind::Flash);
    let original = Arc::new(SimDevice::with_geometry(geometry.unwrap(), 1));
    original.poke(0, &[1; 3 * 4096]).unwrap();
    let (copy, mut io) = (CopyOnWriteDevice::new(original.clone()), IoContext::new());
    io.write(4096, vec![2; 4096].into());
    copy.run(io).unwrap();
    assert!(copy.run(reading(24)).unwrap()[0][..] == [[1; 4096], [2; 4096], [1; 4096]].concat());

    conformance::run(copy);
    let stats = original.stats();
    assert_eq!((stats.writes, stats.flushes, stats.discards), (0, 0, 0));
}

#[test]
fn a_counting_device_conforms_and_counts_what_the_device_under_it_does() {
    let inner = Arc::new(SimDevice::new(conformance::MIN_SIZE, 1));
    let counting = CountingDevice::new(inner.clone());
    let mut io = IoContext::tagged(Purpose::Mover);
    io.write(0, vec![1; 8192].into());
    io.set_tag(Purpose::Label);
    io.read(8192, 4096);
    counting.run(io).unwrap();
    counting.flush_for(Purpose::Journal).unwrap();
    counting.discard(vec![0..4096, 4096..8192], Box::new(|| ()));

    let traffic = counting.traffic();
    assert_eq!(traffic, inner.traffic());
    assert_eq!(traffic.of(Purpose::Mover).bytes_written, 8192);
    assert_eq!((traffic.of(Purpose::Label).reads, traffic.of(Purpose::Journal).flushes), (1, 1));
    assert_eq!((traffic.total().writes, traffic.total().discards), (1, 1));
    conformance::run(CountingDevice::new(Arc::new(SimDevice::new(conformance::MIN_SIZE, 1))));
}

#[test]
fn a_poke_outlasts_flushes_and_power_cuts() {
    for seed in 0..20 {
        let device = device(seed);
        device.run(filling(0, 2, 1)).unwrap();
        device.poke(510, b"abcd").unwrap();
        assert_eq!(device.peek(509, 6).unwrap(), b"\x01abcd\x01");
        device.power_cycle();
        assert_eq!(device.peek(510, 4).unwrap(), b"abcd");
    }
}

#[test]
fn growing_moves_the_end_outwards_only() {
    let device = SimDevice::new(8192, 0);
    assert!(device.peek(8191, 2).is_err() && device.poke(8192, b"x").is_err());
    device.grow(20_000);
    device.grow(0);
    assert_eq!(device.geometry().size, 16_384);
    assert_eq!(device.peek(8191, 2).unwrap(), [0, 0]);
}
