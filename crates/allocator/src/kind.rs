use strum::{Display, EnumString};

use crate::checked::Checked;
use crate::strategy::{Bitmap, Hybrid, Stupid, Tree};
use crate::{Allocator, Geometry};

/// The allocators that come with this crate. Each prints as its name in lower case, and parses from
/// its name in any case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Display, EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[strum(parse_err_ty = UnknownAllocator, parse_err_fn = unknown)]
#[non_exhaustive]
pub enum AllocatorKind {
    /// Extents in ten bins by length; first fit from the hint on, in the smallest bin that has one.
    #[default]
    Stupid,
    /// A bit for each block under two levels of summaries. Its memory is fixed: 33 MiB for each TiB
    /// of 4 KiB blocks.
    Bitmap,
    /// Fully merged extents, by offset and by length: first fit, then best fit when less than a
    /// tenth of the device is free.
    Tree,
    /// A tree of at most 64 MiB, whose shortest extents spill into a bitmap.
    Hybrid,
}

impl AllocatorKind {
    /// Every kind, the default first.
    pub const ALL: &[Self] = &[Self::Stupid, Self::Bitmap, Self::Tree, Self::Hybrid];

    /// Makes an allocator with nothing free.
    pub fn build(self, geometry: Geometry) -> Box<dyn Allocator> {
        let blocks = geometry.blocks();
        match self {
            Self::Stupid => Box::new(Checked::new(geometry, Stupid::default())),
            Self::Bitmap => Box::new(Checked::new(geometry, Bitmap::new(blocks))),
            Self::Tree => Box::new(Checked::new(geometry, Tree::new(blocks))),
            Self::Hybrid => Self::build_hybrid(geometry, 64 << 20),
        }
    }

    /// Makes a [`Hybrid`](Self::Hybrid) allocator whose tree may take `tree_bytes` of memory.
    pub fn build_hybrid(geometry: Geometry, tree_bytes: usize) -> Box<dyn Allocator> {
        Box::new(Checked::new(geometry, Hybrid::new(geometry.blocks(), tree_bytes)))
    }
}

/// A name that is not that of an [`AllocatorKind`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown allocator {0:?}; choose from {names}", names = names())]
pub struct UnknownAllocator(String);

fn unknown(name: &str) -> UnknownAllocator {
    UnknownAllocator(name.to_owned())
}

fn names() -> String {
    let names: Vec<_> = AllocatorKind::ALL.iter().map(AllocatorKind::to_string).collect();
    names.join(", ")
}
