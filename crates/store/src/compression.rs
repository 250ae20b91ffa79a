//! The algorithms that data can be compressed with.

use std::cell::RefCell;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::parse::by_name;
use crate::{Error, Result};

/// How new data is compressed. Data is always read back as it was written, whatever is set later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Compression {
    // The order is part of the disk format.
    /// Not at all.
    #[default]
    None,
    /// Fast.
    Lz4,
    /// Smaller and slower.
    Zstd,
}

impl Compression {
    /// Each, at the index of its number on disk.
    pub(crate) const ALL: [Self; 3] = [Self::None, Self::Lz4, Self::Zstd];
}

impl FromStr for Compression {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        by_name("compression", &Self::ALL, name)
    }
}

const ZSTD_LEVEL: i32 = 1;

thread_local! {
    // Making a zstd context costs as much as using it on one blob.
    static COMPRESSOR: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::default();
}

impl Compression {
    /// The compressed bytes, if they are at most `room`.
    pub(crate) fn compress(self, data: &[u8], room: usize) -> Option<Vec<u8>> {
        let packed = match self {
            Self::None => return None,
            Self::Lz4 => lz4_flex::block::compress(data),
            Self::Zstd => {
                let mut packed = Vec::with_capacity(zstd::zstd_safe::compress_bound(data.len()));
                COMPRESSOR
                    .with_borrow_mut(|zstd| zstd.compress(&mut packed, data, ZSTD_LEVEL))
                    .ok()?;
                packed
            }
        };
        (packed.len() <= room).then_some(packed)
    }

    /// A blob is kept only if its units are at most 0.875 of the original's `len`.
    pub(crate) fn room(len: u64, unit: u64) -> u64 {
        len * 7 / 8 / unit * unit
    }

    pub(crate) fn warn_if_useless(self, unit: u64) {
        if self != Self::None && unit == 64 << 10 {
            tracing::warn!(
                "{self} will save nothing: it compresses 64 KiB at a time, which is this store's \
                 allocation unit"
            );
        }
    }

    /// The original, if `packed` is one of exactly `len` bytes.
    pub(crate) fn decompress(self, packed: &[u8], len: usize) -> Option<Vec<u8>> {
        let mut data = vec![0; len];
        let filled = match self {
            Self::None => return None,
            Self::Lz4 => lz4_flex::block::decompress_into(packed, &mut data).ok()?,
            Self::Zstd => {
                DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&mut data[..], packed)).ok()?
            }
        };
        (filled == len).then_some(data)
    }
}
