//! The changes that snapshots and records are made of.

use bytes::{Buf, BufMut};

use super::sector::FileKey;
use super::shape::Shape;
use super::wire::{EXTENT_BYTES, get_extent, put_extent};
use crate::error::Damage;
use crate::extent::Extent;

/// The encoded size of an [`Op::Own`].
pub(crate) const OWN_BYTES: u64 = 1 + EXTENT_BYTES;
/// The encoded size of an [`Op::Extend`].
pub(crate) const EXTEND_BYTES: u64 = 9 + EXTENT_BYTES;
/// The encoded size of an [`Op::Stripes`].
pub(crate) const STRIPES_BYTES: u64 = 9 + 24;
/// The encoded size of an [`Op::Create`] without its name, an unchecked [`Op::Grow`] and an
/// [`Op::Trim`], and what that adds by cutting the last stripe short.
pub(crate) const FILE_BYTES: u64 = 19 + 17 + 9 + EXTEND_BYTES + STRIPES_BYTES;

/// Identifies a file, whatever its name is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileId(u64);

impl FileId {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    fn decode(bytes: &mut &[u8]) -> Result<Self, Damage> {
        // The limit keeps `next` from overflowing.
        Some(bytes.try_get_u64_le()?)
            .filter(|&id| id < 1 << 63)
            .map(Self)
            .ok_or(Damage::Inconsistent)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op<'a> {
    /// An extent of the main device becomes the file system's.
    Own(Extent),
    /// It stops being so.
    Disown(Extent),
    /// An empty file takes a name. Any file that had the name is removed.
    Create {
        file: FileId,
        name: &'a str,
        /// Format 1 had none.
        key: Option<FileKey>,
    },
    /// A file takes another name. Any file that had the name is removed.
    Rename {
        file: FileId,
        name: &'a str,
    },
    Remove {
        file: FileId,
    },
    /// A file gets more space.
    Extend {
        file: FileId,
        extent: Extent,
    },
    /// The next of a file's space becomes stripes.
    Stripes {
        file: FileId,
        shape: Shape,
        count: u64,
    },
    /// A file gets longer. Either the new bytes were flushed first, or this is their checksum.
    Grow {
        file: FileId,
        len: u64,
        checksum: Option<u64>,
    },
    /// A file is closed, and loses the whole units that its length does not need.
    Trim {
        file: FileId,
    },
}

impl<'a> Op<'a> {
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let (tag, file) = match self {
            Self::Own(_) => (1, None),
            Self::Disown(_) => (2, None),
            Self::Create { file, key: None, .. } => (3, Some(file)),
            Self::Rename { file, .. } => (4, Some(file)),
            Self::Remove { file } => (5, Some(file)),
            Self::Extend { file, .. } => (6, Some(file)),
            Self::Grow { file, checksum: None, .. } => (7, Some(file)),
            Self::Grow { file, checksum: Some(_), .. } => (8, Some(file)),
            Self::Trim { file } => (9, Some(file)),
            Self::Create { file, key: Some(_), .. } => (10, Some(file)),
            Self::Stripes { file, .. } => (11, Some(file)),
        };
        out.put_u8(tag);
        out.extend(file.into_iter().flat_map(|file| file.0.to_le_bytes()));
        match self {
            Self::Own(extent) | Self::Disown(extent) | Self::Extend { extent, .. } => {
                put_extent(out, extent);
            }
            Self::Create { name, key, .. } => {
                put_name(out, name);
                out.extend(key.into_iter().flat_map(|key| key.0.to_le_bytes()));
            }
            Self::Rename { name, .. } => put_name(out, name),
            Self::Stripes { shape, count, .. } => {
                out.extend(
                    [shape.data, shape.parity, count].into_iter().flat_map(u64::to_le_bytes),
                );
            }
            Self::Grow { len, checksum, .. } => {
                out.put_u64_le(len);
                out.extend(checksum.into_iter().flat_map(u64::to_le_bytes));
            }
            Self::Remove { .. } | Self::Trim { .. } => {}
        }
    }

    /// Takes one operation off the front of `bytes`.
    pub(crate) fn decode(bytes: &mut &'a [u8]) -> Result<Self, Damage> {
        Ok(match bytes.try_get_u8()? {
            1 => Self::Own(get_extent(bytes)?),
            2 => Self::Disown(get_extent(bytes)?),
            tag @ (3 | 10) => Self::Create {
                file: FileId::decode(bytes)?,
                name: get_name(bytes)?,
                key: (tag == 10).then(|| bytes.try_get_u64_le()).transpose()?.map(FileKey),
            },
            4 => Self::Rename { file: FileId::decode(bytes)?, name: get_name(bytes)? },
            5 => Self::Remove { file: FileId::decode(bytes)? },
            6 => Self::Extend { file: FileId::decode(bytes)?, extent: get_extent(bytes)? },
            tag @ (7 | 8) => Self::Grow {
                file: FileId::decode(bytes)?,
                len: bytes.try_get_u64_le()?,
                checksum: (tag == 8).then(|| bytes.try_get_u64_le()).transpose()?,
            },
            9 => Self::Trim { file: FileId::decode(bytes)? },
            11 => Self::Stripes {
                file: FileId::decode(bytes)?,
                shape: Shape { data: bytes.try_get_u64_le()?, parity: bytes.try_get_u64_le()? },
                count: bytes.try_get_u64_le()?,
            },
            _ => return Err(Damage::Inconsistent),
        })
    }
}

fn put_name(out: &mut Vec<u8>, name: &str) {
    out.put_u16_le(name.len().try_into().expect("names are checked before use"));
    out.put_slice(name.as_bytes());
}

fn get_name<'a>(bytes: &mut &'a [u8]) -> Result<&'a str, Damage> {
    let len = bytes.try_get_u16_le()?.into();
    let name = bytes.split_off(..len).ok_or(Damage::Inconsistent)?;
    str::from_utf8(name).map_err(|_| Damage::Inconsistent)
}
