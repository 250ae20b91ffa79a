//! The choices that a mount makes for all its writes.

use super::company::Caller;
use crate::blockdev::DeviceKind;
use crate::format::shard::SHARD;
use crate::{Compression, Options};

/// On a disk, a seek to new space costs more than writing this much twice.
const PREFER_DEFERRED_ON_DISKS: u64 = 64 << 10;

/// A lone writer's transaction up to this size is deferred. Its commit is then a single write to the
/// journal, where a sparse file has no hole to fill; that saves more than writing it twice costs.
const PREFER_DEFERRED_ALONE: u64 = 8 << 10;

#[derive(Clone, Copy)]
pub(crate) struct WritePolicy {
    /// For collections that set none.
    pub(super) compression: Compression,
    /// Shorter writes are deferred.
    prefer_deferred_size: u64,
    /// Whether the user has left that to the store.
    adapts: bool,
    /// Whether a small object may keep its bytes in its onode, which format 1 cannot.
    pub(super) inline_small_objects: bool,
    /// Whether a deferred write's row may leave out what does not change, which format 1's cannot.
    /// A disk that loses power can spoil the sector under its head, and a whole block restores that.
    pub(super) patch_blocks: bool,
    /// How many shards one step of a long operation takes; at least 1.
    pub(super) step_shards: usize,
    /// Whether a truncation or zeroing may be done in steps, for which format 1 has no row.
    pub(super) record_cuts: bool,
}

impl WritePolicy {
    pub(crate) fn new(
        options: &Options,
        from_mkfs: Compression,
        device: DeviceKind,
        format: u32,
    ) -> Self {
        Self {
            adapts: options.prefer_deferred_size.is_none(),
            inline_small_objects: format >= 2,
            step_shards: (options.step_size / SHARD).clamp(1, u32::MAX.into()) as usize,
            record_cuts: format >= 2,
            patch_blocks: format >= 2 && device != DeviceKind::Rotational,
            compression: options.compression.unwrap_or(from_mkfs),
            prefer_deferred_size: options.prefer_deferred_size.unwrap_or(match device {
                DeviceKind::Rotational => PREFER_DEFERRED_ON_DISKS,
                _ => 0,
            }),
        }
    }

    /// Whether a write of `len` bytes, in a transaction of `total`, is best deferred.
    pub(super) fn prefers_deferred(&self, len: u64, total: u64, caller: Caller) -> bool {
        len < self.prefer_deferred_size
            || (self.adapts && caller == Caller::Alone && total <= PREFER_DEFERRED_ALONE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_flash_of_format_2_keeps_mere_patches_in_deferred_rows() {
        let patches = |device, format| {
            WritePolicy::new(&Options::default(), Compression::None, device, format).patch_blocks
        };
        assert!(patches(DeviceKind::Flash, 2));
        assert!(!patches(DeviceKind::Flash, 1) && !patches(DeviceKind::Rotational, 2));
    }
}
