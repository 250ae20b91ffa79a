use crate::Tag;

/// What to allocate, in bytes. Build one with [`Request::new`]; an allocator reads the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The total length, a multiple of the unit.
    pub len: u64,
    /// Every extent starts and ends at a multiple of this. 0 stands for the block size.
    pub unit: u64,
    /// No extent is longer than this.
    pub max_extent: u64,
    /// Where to start looking. `None` stands for the end of the last allocation.
    pub hint: Option<u64>,
    /// What the space is for, whose it is, and how long it is expected to stay in use.
    pub tag: Tag,
}

impl Request {
    /// Asks for `len` bytes in whole blocks, in extents of any length.
    pub fn new(len: u64) -> Self {
        Self { len, unit: 0, max_extent: u64::MAX, hint: None, tag: Tag::default() }
    }

    /// Aligns every extent to `unit`, a power of two of at least the block size.
    #[must_use]
    pub fn unit(self, unit: u64) -> Self {
        Self { unit, ..self }
    }

    /// Limits the length of each extent.
    #[must_use]
    pub fn max_extent(self, max_extent: u64) -> Self {
        Self { max_extent, ..self }
    }

    /// Asks for space at or after `offset`. Any offset is valid, and an allocator may ignore it.
    #[must_use]
    pub fn hint(self, offset: u64) -> Self {
        Self { hint: Some(offset), ..self }
    }

    /// Says what the space is for, by a [`Tag`] or just a purpose. An allocator may ignore it, as
    /// the four of this crate do.
    #[must_use]
    pub fn tag(self, tag: impl Into<Tag>) -> Self {
        Self { tag: tag.into(), ..self }
    }
}
