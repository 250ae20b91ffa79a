//! Sectors of the header that are kept twice: the stamp and the owner.
//!
//! Both copies are written together. A crash leaves each with the old bytes or the new, and either
//! will do.

use super::labels::{read_sector, write_sector};
use crate::blockdev::{self, BlockDevice};
use crate::format::sector::{self, Sector};
use crate::{ErrorKind, Result};

const BLANK: Sector = [0; _];

pub(crate) struct Found {
    /// The first copy that is sound, or else one that is blank, or else the first.
    pub(crate) sector: Sector,
    pub(crate) copies_agree: bool,
}

pub(crate) fn read(device: &dyn BlockDevice, addresses: &[u64]) -> Result<Found> {
    let mut copies = read_each(device, addresses)?;
    let best = best(&copies);
    let copies_agree = copies.iter().all(|copy| copy.as_ref().ok() == best.as_ref());
    Ok(Found { sector: best.map_or_else(|| copies.swap_remove(0), Ok)?, copies_agree })
}

/// Overwrites a damaged copy with the other. Returns how many were damaged. A blank one does not
/// count, since a crash or an earlier format leaves that too.
pub(crate) fn repair(device: &dyn BlockDevice, addresses: &[u64]) -> Result<u64> {
    let (copies, mut damaged) = (read_each(device, addresses)?, 0);
    let Some(right) = best(&copies) else { return Ok(0) };
    for (&address, copy) in addresses.iter().zip(copies.into_iter().map(Result::ok)) {
        if !copy.is_some_and(|copy| copy == right || sector::is_sound(&copy)) {
            write_sector(device, &[address], &right)?;
            damaged += u64::from(copy != Some(BLANK));
        }
    }
    Ok(damaged)
}

fn best(copies: &[Result<Sector>]) -> Option<Sector> {
    let find = |test: fn(&Sector) -> bool| copies.iter().flatten().copied().find(test);
    find(sector::is_sound).or_else(|| find(|copy| *copy == BLANK))
}

/// Fails only if the device itself does.
fn read_each(device: &dyn BlockDevice, addresses: &[u64]) -> Result<Vec<Result<Sector>>> {
    let read = |&address| match read_sector(device, address) {
        Err(error) if !matches!(error.kind(), ErrorKind::Device(blockdev::Error::Read { .. })) => {
            Err(error)
        }
        outcome => Ok(outcome),
    };
    addresses.iter().map(read).collect()
}
