//! What a mount finds at fixed places: the superblocks, and the stamps that tie two devices together.
//!
//! The superblocks are on the device that the log prefers. A copy of that device is thus a file
//! system as it once was, whatever has been written since, except for what had spilled.

use bluestore_blockdev::Purpose::BlueFsLog;

use crate::disks::{Disks, Scan, Writes};
use crate::error::{Error, Result};
use crate::extent::{BLOCK, Extent, Layout};
use crate::format::superblock::{Stamp, Superblock};
use crate::repairs::{Cause, Patch};

/// Which copy format 1 did not have.
const SPARE: usize = 2;

/// Ends any file system that was there.
pub(crate) fn erase(disks: &Disks) -> Result<()> {
    let volume = &disks.volume;
    let places = [volume.stamps(), volume.superblocks()];
    places.iter().try_for_each(|copies| write_copies(disks, copies, &[0]))
}

pub(crate) fn write_superblocks(disks: &Disks, superblock: &Superblock) -> Result<()> {
    write_copies(disks, &disks.volume.superblocks(), &superblock.encode(&disks.volume))
}

/// Does nothing without a fast device.
pub(crate) fn write_stamps(disks: &Disks, stamp: Stamp) -> Result<()> {
    write_copies(disks, &disks.volume.stamps(), &stamp.encode(&disks.volume))
}

pub(crate) fn read(disks: &Disks) -> Result<Superblock> {
    let volume = &disks.volume;
    let on_main = read_copies(disks, &volume.on_main())?;
    let has = |test: &dyn Fn(&[u8]) -> bool| on_main.iter().any(|copy| test(copy.from(0)));
    match (volume.fast_area(), has(&Stamp::is_in)) {
        (None, false) => choose(disks, &on_main),
        (None, true) => Err(Error::MissingFastDevice),
        (Some(_), false) if has(&Superblock::is_in) => Err(Error::UnexpectedFastDevice),
        (Some(_), false) => Err(absence(&on_main)),
        (Some(_), true) => match choose(disks, &read_copies(disks, &volume.superblocks())?) {
            Ok(found) if has(&|it| it.starts_with(&found.stamp.encode(volume))) => Ok(found),
            Ok(_) | Err(Error::NoSuperblock) => Err(Error::WrongFastDevice),
            Err(error) => Err(error),
        },
    }
}

/// What makes all superblocks and stamps agree with `superblock`.
pub(crate) fn audit(disks: &Disks, superblock: &Superblock) -> Result<Vec<Patch>> {
    let (volume, mut patches) = (&disks.volume, Vec::new());
    let stamps = (volume.stamps(), superblock.stamp.encode(volume));
    for (copies, right) in [stamps, (volume.superblocks(), superblock.encode(volume))] {
        for (nth, copy) in read_copies(disks, &copies)?.iter().enumerate() {
            let is_behind =
                Superblock::is_in(copy.from(0)) || (nth == SPARE && superblock.mirror.is_none());
            let cause = if is_behind { Cause::Crash } else { Cause::Damage };
            patches.extend(Patch::for_each_wrong(copy, 0, &right, cause));
        }
    }
    Ok(patches)
}

fn choose(disks: &Disks, copies: &[Scan]) -> Result<Superblock> {
    let decode = |copy: &Scan| Superblock::decode(copy.from(0), &disks.volume).transpose();
    copies.iter().find_map(decode).unwrap_or_else(|| Err(absence(copies)))
}

fn absence(copies: &[Scan]) -> Error {
    copies.iter().find_map(|copy| copy.failure_in(0..BLOCK)).unwrap_or(Error::NoSuperblock)
}

fn read_copies(disks: &Disks, copies: &[Extent]) -> Result<Vec<Scan>> {
    copies.iter().map(|&copy| disks.scan(&Layout::from_iter([copy]), 0..BLOCK, BlueFsLog)).collect()
}

/// Writes the first copy and then the others. The first is thus never the older, and between
/// writes any can stand in for another.
fn write_copies(disks: &Disks, copies: &[Extent], bytes: &[u8]) -> Result<()> {
    let (first, others) = copies.split_at(copies.len().min(1));
    [first, others].into_iter().try_for_each(|copies| {
        let mut writes = Writes::default();
        copies.iter().for_each(|&copy| writes.add(&[copy], bytes, BlueFsLog));
        disks.flush(disks.write(writes)?, BlueFsLog)
    })
}
