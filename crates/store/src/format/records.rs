//! The small records. Their fields, in order, are the format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keys::{CollectionId, ObjectId, Table};
use super::shard::SHARD;
use super::{BLOCK, checksum, codec};
use crate::{Compression, Limit, Record, Result};

/// Says which store a key-value store belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub(crate) uuid: String,
    pub(crate) compression: Compression,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CollectionRecord {
    pub(crate) id: CollectionId,
    pub(crate) compression: Option<Compression>,
}

/// A truncation or zeroing that is decided, and still has shards to drop. Format 1 has none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Cut {
    pub(crate) collection: CollectionId,
    pub(crate) name: Bytes,
    /// The bytes of the object whose shards go.
    pub(crate) shards: Range<u64>,
    /// The object's size once they are gone.
    pub(crate) size: u64,
}

impl Cut {
    /// Whether the object can be in the middle of this cut.
    pub(crate) fn suits(&self, onode: &Onode) -> bool {
        let is_within = self.shards.end.max(self.size) <= onode.size;
        is_within && !self.shards.is_empty() && !onode.is_small() && onode.inline_data().is_none()
    }
}

/// What is found under an object's name. All else of the object is keyed by its id, so an onode is
/// small whatever the object holds, and a rename moves nothing more.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Onode {
    pub(crate) id: ObjectId,
    pub(crate) size: u64,
    /// The bytes below `size` that are not in holes.
    pub(crate) stored: u64,
    /// False means that the table has no rows, which spares removals and clones a scan.
    may_have_attributes: bool,
    may_have_omap: bool,
    body: Body,
}

/// Where an object's data is.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Body {
    /// On the device, by the extent map. This is the shard of a [small](Onode::is_small) object,
    /// unless it is all holes.
    Mapped(Option<Bytes>),
    /// Here: the start of the first block, whose rest is zeros. All other blocks are holes. The
    /// size is free to be greater, so that growing an object never needs space.
    Inline(Bytes),
}

/// Version 1 of an onode's row.
#[derive(Serialize, Deserialize)]
struct MappedRow {
    id: ObjectId,
    size: u64,
    stored: u64,
    may_have_attributes: bool,
    may_have_omap: bool,
    shard: Option<Bytes>,
}

/// Version 2, which format 1 does not have. A checksum of the row follows it, so that the data is
/// as safe as a block's in any key-value store and in the cache.
#[derive(Serialize, Deserialize)]
struct InlineRow {
    id: ObjectId,
    size: u64,
    may_have_attributes: bool,
    may_have_omap: bool,
    data: Bytes,
}

impl InlineRow {
    const VERSION: u8 = 2;
    /// The most that the row takes besides its data.
    const OVERHEAD: usize = 28;
}

impl Onode {
    pub(crate) fn new(id: ObjectId) -> Self {
        let (may_have_attributes, may_have_omap) = (false, false);
        Self {
            id,
            size: 0,
            stored: 0,
            may_have_attributes,
            may_have_omap,
            body: Body::Mapped(None),
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let Self { id, size, stored, may_have_attributes, may_have_omap, body } = self.clone();
        match body {
            Body::Mapped(shard) => codec::encode(&MappedRow {
                id,
                size,
                stored,
                may_have_attributes,
                may_have_omap,
                shard,
            }),
            Body::Inline(data) => {
                let capacity = InlineRow::OVERHEAD + data.len();
                let fields = InlineRow { id, size, may_have_attributes, may_have_omap, data };
                let mut row = codec::encode_as(InlineRow::VERSION, &fields, capacity);
                row.extend(checksum(&row).to_le_bytes());
                row.into()
            }
        }
    }

    pub(crate) fn decode(row: &[u8]) -> Result<Self> {
        let onode = match row.first() {
            Some(&InlineRow::VERSION) => Self::decode_inline(row),
            _ => Self::decode_mapped(row),
        };
        Ok(onode.filter(Self::is_sound).ok_or(Record::Onode)?)
    }

    fn decode_mapped(row: &[u8]) -> Option<Self> {
        let MappedRow { id, size, stored, may_have_attributes, may_have_omap, shard } =
            codec::decode(row)?;
        Some(Self {
            id,
            size,
            stored,
            may_have_attributes,
            may_have_omap,
            body: Body::Mapped(shard),
        })
    }

    fn decode_inline(row: &[u8]) -> Option<Self> {
        let (fields, _) = row
            .split_last_chunk()
            .filter(|(fields, sum)| checksum(fields).to_le_bytes() == **sum)?;
        let InlineRow { id, size, may_have_attributes, may_have_omap, data } =
            codec::decode_as(InlineRow::VERSION, fields)?;
        let mut onode = Self { may_have_attributes, may_have_omap, ..Self::new(id) };
        onode.set_content(size, Some(data));
        Some(onode)
    }

    fn is_sound(&self) -> bool {
        self.size <= Limit::ObjectSize.bytes()
            && match &self.body {
                Body::Mapped(None) => true,
                Body::Mapped(Some(_)) => self.size > 0 && self.is_small(),
                Body::Inline(data) => (1..=self.stored).contains(&(data.len() as u64)),
            }
    }

    /// The shard of a [small](Self::is_small) object, if it has data on the device.
    pub(crate) fn shard(&self) -> Option<&Bytes> {
        match &self.body {
            Body::Mapped(shard) => shard.as_ref(),
            Body::Inline(_) => None,
        }
    }

    pub(crate) fn set_shard(&mut self, shard: Option<Bytes>) {
        assert!(
            self.inline_data().is_none(),
            "inline data moves out before an object gets a shard"
        );
        self.body = Body::Mapped(shard);
    }

    /// The object's first bytes, if they are kept here. It then has no shard, and the rest is zeros.
    pub(crate) fn inline_data(&self) -> Option<&Bytes> {
        match &self.body {
            Body::Mapped(_) => None,
            Body::Inline(data) => Some(data),
        }
    }

    /// Gives an object that has nothing on the device its size, and inline data or only holes.
    pub(crate) fn set_content(&mut self, size: u64, data: Option<Bytes>) {
        assert!(self.shard().is_none(), "an object lets go of its blocks before it goes inline");
        self.size = size;
        (self.stored, self.body) = match data {
            Some(data) => (size.min(BLOCK), Body::Inline(data)),
            None => (0, Body::Mapped(None)),
        };
    }

    /// A small object has one shard, which is kept in the onode: it takes one row and one look-up.
    pub(crate) fn is_small(&self) -> bool {
        self.size <= SHARD
    }

    pub(crate) fn may_have(&self, table: Table) -> bool {
        match table {
            Table::Attributes => self.may_have_attributes,
            Table::Omap => self.may_have_omap,
        }
    }

    pub(crate) fn set_may_have(&mut self, table: Table, rows: bool) {
        match table {
            Table::Attributes => self.may_have_attributes = rows,
            Table::Omap => self.may_have_omap = rows,
        }
    }
}
