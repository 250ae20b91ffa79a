//! What a mount finds at fixed places: the superblocks, and the stamps that tie two devices together.
//!
//! The superblocks are on the device that the log prefers. A copy of that device is thus a file
//! system as it once was, whatever has been written since, except for what had spilled.

use crate::disks::Disks;
use crate::error::{Error, Result};
use crate::extent::{BLOCK, Extent};
use crate::format::superblock::{Stamp, Superblock};

/// A superblock that was read.
pub(crate) struct Found {
    pub(crate) superblock: Superblock,
    pub(crate) copies_agree: bool,
}

/// Ends any file system that was there.
pub(crate) fn erase(disks: &Disks) -> Result<()> {
    let volume = &disks.volume;
    let mut places = volume.stamps().into_iter().chain([volume.superblocks()]);
    places.try_for_each(|place| write_twice(disks, place, &[0; BLOCK as usize]))
}

pub(crate) fn write_superblocks(disks: &Disks, superblock: &Superblock) -> Result<()> {
    write_twice(disks, disks.volume.superblocks(), &superblock.encode(&disks.volume))
}

/// Does nothing without a fast device.
pub(crate) fn write_stamps(disks: &Disks, stamp: Stamp) -> Result<()> {
    let volume = &disks.volume;
    volume.stamps().map_or(Ok(()), |place| write_twice(disks, place, &stamp.encode(volume)))
}

pub(crate) fn read(disks: &Disks) -> Result<Found> {
    let volume = &disks.volume;
    let on_main = read_both(disks, volume.reserved());
    let has = |test: &dyn Fn(&[u8]) -> bool| on_main.iter().flatten().any(|block| test(block));
    let is_stamped = has(&Stamp::is_in);
    match (volume.stamps(), is_stamped) {
        (None, false) => choose(disks, on_main),
        (None, true) => Err(Error::MissingFastDevice),
        (Some(_), false) if has(&Superblock::is_in) => Err(Error::UnexpectedFastDevice),
        (Some(_), false) => {
            Err(on_main.into_iter().find_map(Result::err).unwrap_or(Error::NoSuperblock))
        }
        (Some(_), true) => match choose(disks, read_both(disks, volume.superblocks())) {
            Ok(found) if has(&|it| it.starts_with(&found.superblock.stamp.encode(volume))) => {
                Ok(found)
            }
            Ok(_) | Err(Error::NoSuperblock) => Err(Error::WrongFastDevice),
            Err(error) => Err(error),
        },
    }
}

fn choose(disks: &Disks, copies: [Result<Vec<u8>>; 2]) -> Result<Found> {
    let [first, second] = copies.map(|block| Superblock::decode(&block?, &disks.volume));
    match (first, second) {
        (Ok(Some(first)), Ok(Some(second))) => {
            Ok(Found { superblock: first, copies_agree: first == second })
        }
        (Ok(Some(superblock)), _) | (Ok(None) | Err(Error::Device(_)), Ok(Some(superblock))) => {
            Ok(Found { superblock, copies_agree: false })
        }
        (Err(error), _) | (_, Err(error)) => Err(error),
        (Ok(None), Ok(None)) => Err(Error::NoSuperblock),
    }
}

fn read_both(disks: &Disks, place: Extent) -> [Result<Vec<u8>>; 2] {
    [0, BLOCK].map(|at| disks.read_block(place.device, place.offset + at))
}

/// Writes one copy and then the other. The first is thus never the older, and between writes
/// either can stand in for the other.
fn write_twice(disks: &Disks, place: Extent, bytes: &[u8]) -> Result<()> {
    [0, BLOCK].into_iter().try_for_each(|at| {
        disks.write_durably(Extent { offset: place.offset + at, len: BLOCK, ..place }, bytes)
    })
}
