//! Figures on space and work.

use crate::extent::Device;
use crate::mount::Mount;

/// How a file system uses its space, in bytes, and what it has done since it was mounted.
///
/// `files`, `log` and `spare` add up to all that it owns on both devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Allocated to files. A removed file counts until that is durable and its last handle is gone.
    pub files: u64,
    /// The log, the room held back for its next snapshot, and the fast device's superblocks.
    pub log: u64,
    /// Owned and unused, on both devices: what files can take without asking the source.
    pub spare: u64,
    /// All that it owns of the main device, without the superblocks.
    pub owned_on_main: u64,
    /// What files and the log occupy on the fast device.
    pub used_on_fast: u64,
    /// The part of `files` that is on the main device although there is a fast one.
    pub spilled: u64,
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
        let (state, disks) = (mount.state(), mount.disks());
        let space = state.space();
        let fast = disks.volume().fast_area().map_or(0, |area| area.len);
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
            log_compactions: mount.compactions(),
            dropped_records: mount.dropped_records(),
            bytes_written: disks.bytes_written(),
            flushes: disks.flushes(),
        }
    }
}
