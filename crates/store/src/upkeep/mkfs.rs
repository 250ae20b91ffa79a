//! The steps of making a store, wherever its metadata goes. The label comes last, so a device with
//! a label has a whole store.

use std::ops::Range;

use uuid::Uuid;

use super::labels;
use super::new_label::new_label;
use super::parts::{CreateFreelist, Parts};
use crate::blockdev::{AlignedBuf, BlockDevice, IoContext};
use crate::format::keys::{SUPER, SUPERBLOCK_KEY};
use crate::format::label::Role;
use crate::format::records::Superblock;
use crate::format::usage::Usage;
use crate::format::{BLOCK, codec};
use crate::ids::Ids;
use crate::kvstore::Batch;
use crate::{Compression, DbLayout, ErrorKind, Label, MkfsOptions, Result};

/// Partition tables, filesystems, volume managers and RAID all sign within this of either end.
const SIGNATURE_AREA: u64 = 1 << 20;

const ZEROS_AT_A_TIME: u64 = 4 << 20;

/// Makes a store whose key-value store is not on its device.
pub(crate) fn on_parts(parts: &Parts, options: &MkfsOptions) -> Result<()> {
    let size = usable_size(&*parts.device);
    let label = new_label(Uuid::new_v4(), size, DbLayout::Folder, None, options)?;
    check_blank(&*parts.device, options)?;
    write_store(parts, &label, options)
}

/// The part of [`on_parts`] that writes.
pub(super) fn write_store(parts: &Parts, label: &Label, options: &MkfsOptions) -> Result<()> {
    if parts.kv.get(SUPER, SUPERBLOCK_KEY)?.is_some() {
        return Err(ErrorKind::StoreExists.into());
    }
    clear(&*parts.device, if options.prefill { label.size } else { label.data().start })?;
    write_first_rows(parts, label, options)?;
    labels::write(&*parts.device, label, Role::Main)
}

pub(super) fn usable_size(device: &dyn BlockDevice) -> u64 {
    device.geometry().size / BLOCK * BLOCK
}

/// Fails unless the device may be overwritten.
pub(super) fn check_blank(device: &dyn BlockDevice, options: &MkfsOptions) -> Result<()> {
    // A db device whose mkfs went no further holds nothing.
    let role = labels::read(device).ok().map(|(_, role)| role);
    if options.force || role == Some(Role::UnusedDb) {
        return Ok(());
    }
    let size = usable_size(device);
    let (mut io, len) = (IoContext::new(), SIGNATURE_AREA.min(size));
    io.read(0, len as usize);
    io.read(size - len, len as usize);
    let zeros = vec![0; len as usize];
    if role.is_some() || device.run(io)?.iter().any(|area| area[..] != zeros) {
        return Err(ErrorKind::DeviceNotBlank.into());
    }
    Ok(())
}

/// Ends any old store, and zeroes the device up to `end`.
pub(super) fn clear(device: &dyn BlockDevice, end: u64) -> Result<()> {
    labels::erase(device)?;
    write_zeros(device, 0..end)
}

/// The journal is always written out, so that no commit waits for a filesystem to allocate blocks.
pub(super) fn write_zeros(device: &dyn BlockDevice, extent: Range<u64>) -> Result<()> {
    let zeros = AlignedBuf::zeroed(ZEROS_AT_A_TIME.min(extent.end) as usize).freeze();
    for offset in extent.clone().step_by(zeros.len()) {
        let mut io = IoContext::new();
        io.write(offset, zeros.slice(..zeros.len().min((extent.end - offset) as usize)));
        device.run(io)?;
    }
    Ok(device.flush()?)
}

pub(super) fn write_first_rows(parts: &Parts, label: &Label, options: &MkfsOptions) -> Result<()> {
    let mut batch = Batch::new();
    add_first_rows(label, options.compression, parts.create_freelist, &mut batch)?;
    Ok(parts.kv.submit_sync(&batch)?)
}

pub(super) fn add_first_rows(
    label: &Label,
    compression: Compression,
    create_freelist: CreateFreelist,
    batch: &mut Batch,
) -> Result<()> {
    let superblock = Superblock { uuid: label.uuid.clone(), compression };
    batch.set(SUPER, SUPERBLOCK_KEY, &codec::encode(&superblock));
    Ids::set_next(1, batch);
    Usage::default().set_in(batch);
    let freelist = create_freelist(label.size, label.allocation_unit, batch)?;
    Ok(freelist.allocate(0..label.data().start, batch)?)
}
