//! A header block, in the v7, ustar or GNU dialect.

use std::ops::Range;

use super::input::BLOCK;
use crate::{Error, Result};

const NAME: Range<usize> = 0..100;
const MODE: Range<usize> = 100..108;
const SIZE: Range<usize> = 124..136;
const TIME: Range<usize> = 136..148;
const CHECKSUM: Range<usize> = 148..156;
const TYPE: usize = 156;
const LINK: Range<usize> = 157..257;
const MAGIC: Range<usize> = 257..263;
const DEVICE_MAJOR: Range<usize> = 329..337;
const DEVICE_MINOR: Range<usize> = 337..345;
/// Only in ustar. GNU has the next two there.
const PREFIX: Range<usize> = 345..500;
const SPARSE_MAP: Range<usize> = 386..483;
const SPARSE_SIZE: Range<usize> = 483..495;

pub(super) const BAD_HEADER: Error = Error::Damaged("an entry has a bad header");

pub(super) struct Header([u8; BLOCK as usize]);

impl Header {
    /// `None` unless it has its checksum. The oldest dialect has no magic to go by.
    pub(super) fn parse(block: &[u8]) -> Option<Self> {
        let header = Self(block.try_into().ok()?);
        let (claimed, mut blanked) = (number(&header.0[CHECKSUM])?, header.0);
        blanked[CHECKSUM].fill(b' ');
        let unsigned: i64 = blanked.iter().map(|&byte| i64::from(byte)).sum();
        // As some old programs summed it.
        let signed: i64 = blanked.iter().map(|&byte| i64::from(byte as i8)).sum();
        [unsigned, signed].contains(&claimed).then_some(header)
    }

    pub(super) fn type_flag(&self) -> u8 {
        self.0[TYPE]
    }

    pub(super) fn is_ustar(&self) -> bool {
        self.0[MAGIC] == *b"ustar\0"
    }

    pub(super) fn path(&self) -> Vec<u8> {
        match (until_nul(&self.0[PREFIX]), until_nul(&self.0[NAME])) {
            (prefix @ [_, ..], name) if self.is_ustar() => [prefix, b"/", name].concat(),
            (_, name) => name.to_vec(),
        }
    }

    pub(super) fn link(&self) -> Vec<u8> {
        until_nul(&self.0[LINK]).to_vec()
    }

    pub(super) fn mode(&self) -> Option<u32> {
        number(&self.0[MODE])?.try_into().ok()
    }

    /// In seconds since 1970.
    pub(super) fn time(&self) -> Option<i64> {
        number(&self.0[TIME])
    }

    pub(super) fn size(&self) -> Result<u64> {
        size(&self.0[SIZE])
    }

    pub(super) fn device_major(&self) -> Result<u64> {
        size(&self.0[DEVICE_MAJOR])
    }

    pub(super) fn device_minor(&self) -> Result<u64> {
        size(&self.0[DEVICE_MINOR])
    }

    /// The start of a sparse file's map: pairs of numbers, and a byte that says whether more follow.
    pub(super) fn sparse_map(&self) -> &[u8] {
        &self.0[SPARSE_MAP]
    }

    /// A sparse file's size, holes included.
    pub(super) fn sparse_size(&self) -> Result<u64> {
        size(&self.0[SPARSE_SIZE])
    }
}

pub(super) fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}

pub(super) fn size(field: &[u8]) -> Result<u64> {
    number(field).and_then(|size| size.try_into().ok()).ok_or(BAD_HEADER)
}

/// Octal digits; or after a set bit, two's complement with the highest byte first.
fn number(field: &[u8]) -> Option<i64> {
    let (&first, rest) = field.split_first()?;
    if first & 0x80 != 0 {
        let highest = i128::from((first << 1) as i8 >> 1);
        return rest
            .iter()
            .fold(highest, |sum, &byte| (sum << 8) | i128::from(byte))
            .try_into()
            .ok();
    }
    // Some programs put a NUL first.
    let digits = until_nul(field.strip_prefix(&[0]).unwrap_or(field)).trim_ascii();
    match str::from_utf8(digits).ok()? {
        "" => Some(0),
        digits => i64::from_str_radix(digits, 8).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_octal_blank_or_binary() {
        for (field, expected) in [
            (&b"0000644\0"[..], Some(0o644)),
            (b"   644 \0", Some(0o644)),
            (b"77777777", Some(0o7777_7777)),
            (&[0; 8], Some(0)),
            (b"\x80\0\0\0\0\0\0\x02\0\0\0\0", Some(1 << 33)),
            (&[0xff; 12], Some(-1)),
            (&[0x81; 12], None),
            (b"0000009\0", None),
        ] {
            assert_eq!(number(field), expected, "{field:?}");
        }
    }
}
