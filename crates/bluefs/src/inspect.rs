//! Figures on space and work, and the self-check.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use crate::catalog::Catalog;
use crate::extent::{Device, Extent};
use crate::mount::Mount;
use crate::space::{Space, all_owned};

/// How a file system uses its space, in bytes, and what it has done since it was mounted.
///
/// `files`, `log` and `spare` add up to all that it owns on both devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Allocated to files and their redundancy. A removed file counts until that is durable and its last handle is gone.
    pub files: u64,
    /// The log, the room held back for its next snapshot and for keeping copies apart, and the fast device's superblocks.
    pub log: u64,
    /// Owned and unused, on both devices: what files can take without asking the source.
    pub spare: u64,
    /// All that it owns of the main device, without the superblocks.
    pub owned_on_main: u64,
    /// What files and the log occupy on the fast device.
    pub used_on_fast: u64,
    /// The part of `files` that is on the main device although there is a fast one.
    pub spilled: u64,
    /// The lengths of the files from format 1, which have no redundancy until they are
    /// [rewritten](crate::BlueFs::rewrite_files).
    pub unprotected: u64,
    /// Damaged blocks whose right bytes were rebuilt.
    pub repaired_blocks: u64,
    /// Reads that met damage which could not be rebuilt.
    pub failed_reads: u64,
    /// How many times the log was replaced by a snapshot.
    pub log_compactions: u64,
    /// 1 if the mount left out the last record of the log, since its data had not landed.
    pub dropped_records: u64,
    /// Bytes written to the devices.
    pub bytes_written: u64,
    /// Flushes asked of the devices.
    pub flushes: u64,
}

impl Usage {
    pub(crate) fn of(mount: &Mount) -> Self {
        let (state, disks) = (mount.state(), &mount.disks);
        let space = state.space();
        let fast = disks.volume.fast_area().map_or(0, |area| area.len);
        let owned_on_main = state.catalog().owned().bytes();
        let files = space.in_files(Device::Main) + space.in_files(Device::Fast);
        let spare = state.spare();
        Self {
            files,
            log: owned_on_main + fast - files - spare,
            spare,
            owned_on_main,
            used_on_fast: fast - space.free(Device::Fast).bytes(),
            spilled: if fast > 0 { space.in_files(Device::Main) } else { 0 },
            unprotected: state.catalog().unprotected_bytes(),
            repaired_blocks: mount.repairs.repaired_blocks.load(Relaxed),
            failed_reads: mount.failed_reads.load(Relaxed),
            log_compactions: mount.compactions.load(Relaxed),
            dropped_records: mount.dropped_records,
            bytes_written: disks.bytes_written.load(Relaxed),
            flushes: disks.flushes.load(Relaxed),
        }
    }
}

/// Something that [`BlueFs::check`](crate::BlueFs::check) found wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// An extent of a file, of the log or of the free space is not owned, or is in two of them.
    #[error("BlueFS uses bytes {extent:?} of {device} twice, or without owning them")]
    Misplaced {
        /// The device that it is on.
        device: Device,
        /// The extent.
        extent: Range<u64>,
    },
    /// The file of this name is longer than its extents.
    #[error("the BlueFS file {0:?} is longer than its extents")]
    TooLong(String),
    /// What is neither free nor the log's is not as much as files were given.
    #[error("BlueFS has lost track of space on {0}")]
    Unaccounted(Device),
}

pub(crate) fn check(catalog: &Catalog, space: &Space) -> Vec<Problem> {
    let mut problems = Vec::new();
    let owned = all_owned(catalog, space.fast());
    let free = Device::ALL
        .into_iter()
        .flat_map(|device| space.free(device).iter().map(move |range| Extent::new(device, range)));
    let in_files = catalog.files().values().flat_map(|file| file.map.layout.extents());

    let mut unclaimed = owned.clone();
    for extent in space.log_extents().chain(free).chain(in_files) {
        if !unclaimed[extent.device].remove(extent.range()) {
            problems.push(Problem::Misplaced { device: extent.device, extent: extent.range() });
        }
    }
    for device in Device::ALL {
        let log: u64 = space.log_extents().filter(|it| it.device == device).map(|it| it.len).sum();
        if log + space.free(device).bytes() + space.in_files(device) != owned[device].bytes() {
            problems.push(Problem::Unaccounted(device));
        }
    }
    let too_long = catalog.files().values().filter(|file| file.len > file.map.capacity());
    problems.extend(too_long.map(|file| Problem::TooLong(file.name.clone())));
    problems
}
