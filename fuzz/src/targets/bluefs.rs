//! The input's first piece is the superblock, its second the snapshot, and each other the operations
//! of a record. They get their checksums, and each record a header and the next block of the log.

use std::sync::Arc;

use anyhow::Result;
use bluestore::blockdev::sim::SimDevice;
use bluestore_bluefs::{self as bluefs, BlueFs, Remains, SUPERBLOCK_BYTES, Volume};
use twox_hash::XxHash3_64;

use crate::Outcome;
use crate::input::{fitted, get_u64, join, pieces, set_u64};

const SIZE: u64 = 2 << 20;
const BLOCK: u64 = 4096;

// Places in the superblock.
const SEGMENT_ID: usize = 56;
const SNAPSHOT_LEN: usize = 64;
const SNAPSHOT_CHECKSUM: usize = 72;
const SEGMENT_OFFSET: usize = 89;
const FIELDS_END: usize = 130;
const CHECKSUM: usize = 504;

fn volume() -> (Arc<SimDevice>, Volume) {
    let device = Arc::new(SimDevice::new(SIZE, 0));
    (device.clone(), Volume::new(device, 0, [7; 16], BLOCK))
}

fn put(fs: &BlueFs, name: &str, len: usize) -> bluefs::Result<()> {
    let mut file = fs.create(name)?;
    file.append(&vec![0; len])?;
    file.sync()
}

pub(crate) fn seeds() -> Result<Vec<Vec<u8>>> {
    let (device, volume) = volume();
    let fs = BlueFs::mkfs(volume.clone(), std::slice::from_ref(&(SUPERBLOCK_BYTES..SIZE)))?;
    put(&fs, "in the snapshot", 5000).and_then(|()| fs.close())?;
    let fs = BlueFs::mount(volume)?;
    ["a", "b", "c"].into_iter().try_for_each(|name| put(&fs, name, 100))?;
    fs.rename("a", "b").and_then(|()| fs.remove("c")).and_then(|()| put(&fs, "d", 300 << 10))?;

    let superblock = device.peek(0, FIELDS_END)?;
    let segment = get_u64(&superblock, SEGMENT_OFFSET);
    let snapshot = device.peek(segment, get_u64(&superblock, SNAPSHOT_LEN) as usize)?;
    let mut seed = vec![superblock, snapshot];
    for record in (1..).map(|block| segment + block * BLOCK) {
        match get_u64(&device.peek(record + 24, 8)?, 0) {
            0 => break,
            len => seed.push(device.peek(record + 32, len as usize)?),
        }
    }
    Ok(vec![join(seed)])
}

pub(crate) fn run(input: &[u8]) -> Result<Outcome> {
    let ((device, volume), mut pieces) = (volume(), pieces(input));
    let mut superblock = fitted::<512>(pieces.next().unwrap_or_default());
    let (segment, snapshot) =
        (get_u64(&superblock, SEGMENT_OFFSET) % SIZE, pieces.next().unwrap_or_default());
    // What does not fit the device is left out.
    drop(device.poke(segment, snapshot));
    for (ops, block) in pieces.zip(1..) {
        let header = [get_u64(&superblock, SEGMENT_ID), block * BLOCK, ops.len() as u64];
        let record = [header.map(u64::to_le_bytes).as_flattened(), ops].concat();
        let record = [&XxHash3_64::oneshot(&record).to_le_bytes(), &record[..]].concat();
        drop(device.poke(segment + block * BLOCK, &record));
    }
    let len = get_u64(&superblock, SNAPSHOT_LEN).min(SIZE - segment) as usize;
    set_u64(&mut superblock, SNAPSHOT_CHECKSUM, XxHash3_64::oneshot(&device.peek(segment, len)?));
    let checksum = XxHash3_64::oneshot(&superblock[..CHECKSUM]);
    set_u64(&mut superblock, CHECKSUM, checksum);
    device.poke(0, &superblock)?;

    if let Ok(remains) = Remains::find(volume.clone()) {
        remains.list().iter().for_each(|name| drop(remains.read(name)));
    }
    let Ok(fs) = BlueFs::mount(volume.clone()) else { return Ok(Outcome::Refused) };
    assert_eq!(fs.check(), []);
    if put(&fs, "new", 9000).is_ok() {
        assert_eq!(BlueFs::mount(volume).map(|again| again.list()).ok(), Some(fs.list()));
    }
    Ok(Outcome::Accepted)
}
