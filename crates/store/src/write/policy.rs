//! How a transaction is to be written. The mount chooses most of it, and the call the rest.

use crate::blockdev::DeviceKind;
use crate::format::shard::SHARD;
use crate::txn::Haste;
use crate::{Compression, Options};

/// On a disk, a seek to new space costs more than writing this much twice.
const PREFER_DEFERRED_ON_DISKS: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub(crate) struct WritePolicy {
    /// For collections that set none.
    pub(crate) compression: Compression,
    /// Shorter writes are deferred.
    pub(crate) prefer_deferred_size: u64,
    /// Whether a deferred write's row may leave out what does not change.
    /// A disk that loses power can spoil the sector under its head, and a whole block restores that.
    pub(crate) patch_blocks: bool,
    /// How many shards one step of a long operation takes; at least 1.
    pub(crate) step_shards: usize,
    pub(crate) haste: Haste,
    /// False for what the store does by itself on the way.
    pub(crate) keeps_to_quota: bool,
}

impl WritePolicy {
    pub(crate) fn new(options: &Options, from_mkfs: Compression, device: DeviceKind) -> Self {
        Self {
            haste: Haste::Eager,
            keeps_to_quota: true,
            step_shards: (options.step_size / SHARD).clamp(1, u32::MAX.into()) as usize,
            patch_blocks: device != DeviceKind::Rotational,
            compression: options.compression.unwrap_or(from_mkfs),
            prefer_deferred_size: options.prefer_deferred_size.unwrap_or(match device {
                DeviceKind::Rotational => PREFER_DEFERRED_ON_DISKS,
                _ => 0,
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_flash_keeps_mere_patches_in_deferred_rows() {
        let patches =
            |device| WritePolicy::new(&Options::default(), Compression::None, device).patch_blocks;
        assert!(patches(DeviceKind::Flash) && !patches(DeviceKind::Rotational));
    }
}
