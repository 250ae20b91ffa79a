//! A small file system whose log has every kind of operation, and where its parts are. The
//! places are those of the log's first copy.

use std::ops::Range;

use bluestore_blockdev::sim::SimDevice;
use twox_hash::XxHash3_64;

use crate::rig::{KIB, Rig, Shape, pattern};

/// Where the log starts on the fast device: after the superblocks.
pub(crate) const SEGMENT: u64 = 8192;
pub(crate) const SNAPSHOT: Range<u64> = SEGMENT..SEGMENT + 60;
pub(crate) const RECORD_POSITIONS: [u64; 4] = [4096, 8192, 12288, 16384];

/// It is not closed.
pub(crate) fn specimen() -> Rig {
    let rig = Rig::new(Shape { initial: 64 * KIB, ..Shape::TWO_DEVICES }, 0);
    let fs = rig.mkfs();
    let mut file = fs.create("a").unwrap();
    file.append(b"hello").and_then(|()| file.sync()).unwrap();

    file.append(&pattern(0, 300 * KIB)).and_then(|()| file.close()).unwrap();
    fs.rename("a", "b").unwrap();
    drop(fs.create("c").unwrap());
    fs.remove("c").unwrap();

    rig.attach(&fs);
    let spare = fs.set_reserve(0).unwrap();
    fs.set_reserve(spare + 4096).unwrap();
    rig
}

pub(crate) fn peek(device: &SimDevice, range: Range<u64>) -> Vec<u8> {
    device.peek(range.start, (range.end - range.start) as usize).unwrap()
}

pub(crate) fn checksum(bytes: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot(bytes).to_le_bytes()
}

/// Where the record at `position` lies on the fast device, by its own header.
pub(crate) fn record_range(fast: &SimDevice, position: u64) -> Range<u64> {
    let start = SEGMENT + position;
    let len = u64::from_le_bytes(peek(fast, start + 24..start + 32).try_into().unwrap());
    start..start + 32 + len
}
