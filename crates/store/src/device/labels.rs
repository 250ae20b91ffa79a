//! The copies of a device's label, and the I/O of all sectors that have a fixed address.

use std::ops::Range;

use crate::blockdev::{self, AlignedBuf, BlockDevice, IoContext, Purpose};
use crate::format::BLOCK;
use crate::format::header::Header;
use crate::format::label::Role;
use crate::format::sector::Sector;
use crate::{ErrorKind, Label, Result};

const ZEROS_AT_A_TIME: u64 = 4 << 20;

impl Label {
    /// Reads the label of a store's main device, without mounting it. If the first copy is lost,
    /// this gives another.
    pub fn read(device: &dyn BlockDevice) -> Result<Self> {
        match read(device)? {
            (label, Role::Main) => Ok(label),
            (label, _) => Err(ErrorKind::IsDbDevice { store: label.uuid }.into()),
        }
    }
}

/// The label of either of a store's devices.
pub(crate) fn read(device: &dyn BlockDevice) -> Result<(Label, Role)> {
    require_size(device, Header::FORMAT_1.end)?;
    read_copy(device, 0).or_else(|error| match error.kind() {
        ErrorKind::NewerFormat(_) => Err(error),
        _ => spare_copies(device).next().map(|(_, found)| found).ok_or(error),
    })
}

fn read_copy(device: &dyn BlockDevice, address: u64) -> Result<(Label, Role)> {
    Label::decode(&read_sector(device, address)?)
}

/// The sound copies after the first, each with its address.
fn spare_copies(device: &dyn BlockDevice) -> impl Iterator<Item = (u64, (Label, Role))> {
    // The shortest first: what follows it may be a user's copy of another store.
    let headers = [Header::FORMAT_1, Header::SHORT, Header::LONG].into_iter();
    let places = headers.filter(|it| it.end <= device.geometry().size);
    let places = places.flat_map(|header| header.labels.into_iter().skip(1));
    let copies = places.filter_map(|address| Some((address, read_copy(device, address).ok()?)));
    copies.filter(|(address, (label, _))| label.header.labels.contains(address))
}

/// The label of a main device that is large enough for its store.
pub(crate) fn read_checked(device: &dyn BlockDevice) -> Result<Label> {
    let label = Label::read(device)?;
    require_size(device, label.size).map(|()| label)
}

pub(crate) fn require_size(device: &dyn BlockDevice, needed: u64) -> Result<()> {
    match device.geometry().size {
        size if size < needed => Err(ErrorKind::DeviceTooSmall { size, needed }.into()),
        _ => Ok(()),
    }
}

/// The addresses of the copies that could not stand in for `label`. An interrupted expansion leaves
/// copies of different sizes, and any that covers the data will do.
pub(crate) fn bad_copies(
    device: &dyn BlockDevice,
    label: &Label,
    role: Role,
    data_end: u64,
) -> Result<Vec<u64>> {
    let mut bad = Vec::new();
    // The first format had a single copy, which the mount has read.
    for address in label.header.labels.into_iter().filter(|_| label.format > 1) {
        let is_good = match read_copy(device, address) {
            Ok((copy, found)) => {
                found == role
                    && copy.size >= data_end
                    && Label { size: label.size, ..copy } == *label
            }
            Err(error) => match error.kind() {
                ErrorKind::Device(blockdev::Error::Read { .. }) => false,
                ErrorKind::Device(_) => return Err(error),
                _ => false,
            },
        };
        bad.extend((!is_good).then_some(address));
    }
    Ok(bad)
}

/// Rewrites each copy that is not `label`, and returns how many were damaged. One that is another
/// label of the same store is only behind.
pub(crate) fn repair(device: &dyn BlockDevice, label: &Label, role: Role) -> Result<u64> {
    let mut damaged = 0;
    for address in bad_copies(device, label, role, label.size)? {
        damaged +=
            u64::from(!read_copy(device, address).is_ok_and(|(it, _)| it.uuid == label.uuid));
        write_sector(device, &[address], &label.encode(role))?;
    }
    Ok(damaged)
}

pub(crate) fn write(device: &dyn BlockDevice, label: &Label, role: Role) -> Result<()> {
    write_sector(device, &label.header.labels, &label.encode(role))
}

/// Removes every copy of any store's label.
pub(crate) fn erase(device: &dyn BlockDevice) -> Result<()> {
    let spares = spare_copies(device).map(|(address, _)| address);
    write_sector(device, &spares.chain([0]).collect::<Vec<_>>(), &[0; _])
}

pub(crate) fn read_sector(device: &dyn BlockDevice, address: u64) -> Result<Sector> {
    let mut io = IoContext::tagged(Purpose::Label);
    io.read(address, BLOCK as usize);
    Ok(*device.run(io)?[0].first_chunk().expect("a block holds a sector"))
}

/// Writes `sector` durably at each address. The rest of each block becomes zeros, since a device
/// may take no less.
pub(crate) fn write_sector(
    device: &dyn BlockDevice,
    addresses: &[u64],
    sector: &Sector,
) -> Result<()> {
    let mut block = AlignedBuf::zeroed(BLOCK as usize);
    block[..sector.len()].copy_from_slice(sector);
    let (block, mut io) = (block.freeze(), IoContext::tagged(Purpose::Label));
    addresses.iter().for_each(|&address| io.write(address, block.clone()));
    device.run(io)?;
    Ok(device.flush_for(Purpose::Label)?)
}

pub(crate) fn write_zeros(device: &dyn BlockDevice, extent: Range<u64>) -> Result<()> {
    let zeros = AlignedBuf::zeroed(ZEROS_AT_A_TIME.min(extent.end) as usize).freeze();
    for offset in extent.clone().step_by(zeros.len()) {
        let mut io = IoContext::tagged(Purpose::Zeroing);
        io.write(offset, zeros.slice(..zeros.len().min((extent.end - offset) as usize)));
        device.run(io)?;
    }
    Ok(device.flush_for(Purpose::Zeroing)?)
}
