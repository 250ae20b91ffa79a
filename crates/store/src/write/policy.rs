//! The choices that a mount makes for all its writes.

use crate::blockdev::DeviceKind;
use crate::{Compression, Options};

/// On a disk, a seek to new space costs more than writing this much twice.
const PREFER_DEFERRED_ON_DISKS: u64 = 64 << 10;

#[derive(Clone, Copy)]
pub(crate) struct WritePolicy {
    /// For collections that set none.
    pub(super) compression: Compression,
    /// Shorter writes are deferred.
    pub(super) prefer_deferred_size: u64,
    /// Whether a small object may keep its bytes in its onode, which format 1 cannot.
    pub(super) inline_small_objects: bool,
    /// Whether a deferred write's row may leave out what does not change, which format 1's cannot.
    /// A disk that loses power can spoil the sector under its head, and a whole block restores that.
    pub(super) patch_blocks: bool,
}

impl WritePolicy {
    pub(crate) fn new(
        options: &Options,
        from_mkfs: Compression,
        device: DeviceKind,
        format: u32,
    ) -> Self {
        Self {
            inline_small_objects: format >= 2,
            patch_blocks: format >= 2 && device != DeviceKind::Rotational,
            compression: options.compression.unwrap_or(from_mkfs),
            prefer_deferred_size: options.prefer_deferred_size.unwrap_or(match device {
                DeviceKind::Rotational => PREFER_DEFERRED_ON_DISKS,
                _ => 0,
            }),
        }
    }
}
