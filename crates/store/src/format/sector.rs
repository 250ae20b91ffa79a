//! A record of 512 bytes: one sector, so that rewriting it cannot tear. It is a magic, fields, zeros
//! and a CRC32C.

use bytes::BufMut;

use super::checksum;

pub(crate) type Sector = [u8; 512];

const COVERED: usize = size_of::<Sector>() - size_of::<u32>();

pub(super) enum BadSector {
    OtherMagic,
    Checksum,
}

pub(super) fn encode(magic: &[u8], put_fields: impl FnOnce(&mut &mut [u8])) -> Sector {
    let mut sector: Sector = [0; _];
    let (covered, sum) = sector.split_at_mut(COVERED);
    let mut out = &mut covered[..];
    out.put_slice(magic);
    put_fields(&mut out);
    sum.copy_from_slice(&checksum(covered).to_le_bytes());
    sector
}

/// What follows the magic.
pub(super) fn fields<'a>(magic: &[u8], sector: &'a Sector) -> Result<&'a [u8], BadSector> {
    let (covered, sum) = sector.split_at(COVERED);
    let fields = covered.strip_prefix(magic).ok_or(BadSector::OtherMagic)?;
    if checksum(covered).to_le_bytes() == sum { Ok(fields) } else { Err(BadSector::Checksum) }
}

/// Whether its checksum matches, whatever its magic is.
pub(crate) fn is_sound(sector: &Sector) -> bool {
    fields(&[], sector).is_ok()
}
