//! `base:allocation`: which parts of the disk are holes.

use crate::Disk;
use crate::wire::{Answer, Failure, Flags, Request, Run};

/// A reply ends after this many runs of data, and the client asks again from there.
const MAX_EXTENTS: usize = 512;

pub(super) fn block_status(disk: &Disk<'_>, request: &Request) -> Result<Answer, Failure> {
    let (range, only_one) = (request.range(), request.has(Flags::ONLY_ONE));
    let limit = if only_one { 1 } else { MAX_EXTENTS };
    let extents = disk.extents(range.clone(), limit)?;

    // Every run lies within the request, so its length fits.
    let hole = |start: u64, end: u64| (start < end).then(|| Run::Hole((end - start) as u32));
    let (mut runs, mut next) = (Vec::new(), range.start);
    for extent in &extents {
        runs.extend(hole(next, extent.start));
        runs.push(Run::Data((extent.end - extent.start) as u32));
        next = extent.end;
    }
    // At the limit, nothing is known of what follows.
    if extents.len() < limit {
        runs.extend(hole(next, range.end));
    }
    if only_one {
        runs.truncate(1);
    }
    Ok(Answer::Status(runs))
}
