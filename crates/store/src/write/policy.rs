//! How a transaction is to be written. The mount chooses most of it, and the call the rest.

use crate::blockdev::DeviceKind;
use crate::format::shard::SHARD;
use crate::{Compression, Options};

/// On a disk, a seek to new space costs more than writing this much twice.
const PREFER_DEFERRED_ON_DISKS: u64 = 64 << 10;

/// A single writer's transaction up to this size is deferred. Its commit is then a single write to the
/// journal, where a sparse file has no hole to fill; that saves more than writing it twice costs.
const PREFER_DEFERRED_ALONE: u64 = 8 << 10;

#[derive(Clone, Copy)]
pub(crate) struct WritePolicy {
    /// For collections that set none.
    pub(crate) compression: Compression,
    /// Shorter writes are deferred.
    pub(crate) prefer_deferred_size: u64,
    /// Whether the user has left that to the store.
    pub(crate) adapts: bool,
    /// Whether a deferred write's row may leave out what does not change.
    /// A disk that loses power can spoil the sector under its head, and a whole block restores that.
    pub(crate) patch_blocks: bool,
    /// How many shards one step of a long operation takes; at least 1.
    pub(crate) step_shards: usize,
    /// Whether the caller waits for the commit, and nobody else writes.
    pub(crate) is_single_writer: bool,
    /// Whether the commit may wait for another's.
    pub(crate) is_lazy: bool,
}

impl WritePolicy {
    pub(crate) fn new(options: &Options, from_mkfs: Compression, device: DeviceKind) -> Self {
        Self {
            adapts: options.prefer_deferred_size.is_none(),
            is_single_writer: false,
            is_lazy: false,
            step_shards: (options.step_size / SHARD).clamp(1, u32::MAX.into()) as usize,
            patch_blocks: device != DeviceKind::Rotational,
            compression: options.compression.unwrap_or(from_mkfs),
            prefer_deferred_size: options.prefer_deferred_size.unwrap_or(match device {
                DeviceKind::Rotational => PREFER_DEFERRED_ON_DISKS,
                _ => 0,
            }),
        }
    }

    /// Whether a write of `len` bytes, in a transaction of `total`, is best deferred.
    pub(super) fn prefers_deferred(&self, len: u64, total: u64) -> bool {
        len < self.prefer_deferred_size
            || (self.adapts && self.is_single_writer && total <= PREFER_DEFERRED_ALONE)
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
