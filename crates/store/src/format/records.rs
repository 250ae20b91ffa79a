//! The small records. Their fields, in order, are the format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keys::{CollectionId, ObjectId, Table};
use super::shard::SHARD;
use super::{BLOCK, checksum, codec};
use crate::{Compression, Limit, Record, Result, Version};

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

/// A truncation or zeroing that is decided, and still has shards to drop.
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
///
/// A checksum follows it in its row, so that inline data is as safe as a block's in any key-value
/// store and in the cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Onode {
    pub(crate) id: ObjectId,
    pub(crate) version: Version,
    pub(crate) size: u64,
    /// The bytes below `size` that are not in holes.
    pub(crate) stored: u64,
    /// False means that the table has no rows, which spares removals and clones a scan.
    may_have_attributes: bool,
    may_have_omap: bool,
    body: Body,
}

/// Where an object's data is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Body {
    /// On the device, by the extent map. This is the shard of a [small](Onode::is_small) object,
    /// unless it is all holes.
    Mapped(Option<Bytes>),
    /// Here: the start of the first block, whose rest is zeros. All other blocks are holes. The
    /// size is free to be greater, so that growing an object never needs space.
    Inline(Bytes),
}

impl Onode {
    const ENCODING: u8 = 3;
    /// The most that the row takes besides its shard or its inline data.
    const OVERHEAD: usize = 49;

    /// An empty object, whose version is its id.
    pub(crate) fn new(id: ObjectId) -> Self {
        Self {
            id,
            version: Version::from_id(id.0),
            size: 0,
            stored: 0,
            may_have_attributes: false,
            may_have_omap: false,
            body: Body::Mapped(None),
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let body = self.shard().or(self.inline_data()).map_or(0, Bytes::len);
        let mut row = codec::encode_as(Self::ENCODING, self, Self::OVERHEAD + body);
        row.extend(checksum(&row).to_le_bytes());
        row.into()
    }

    pub(crate) fn decode(row: &[u8]) -> Result<Self> {
        Ok(Self::decode_any(row).filter(Self::is_sound).ok_or(Record::Onode)?)
    }

    /// Encodings 1 and 2 have no version. Such a row stays until its object changes.
    fn decode_any(row: &[u8]) -> Option<Self> {
        let checked = || {
            let (fields, sum) = row.split_last_chunk()?;
            (checksum(fields).to_le_bytes() == *sum).then_some(fields)
        };
        match row.first()? {
            1 => {
                let (id, size, stored, may_have_attributes, may_have_omap, shard) =
                    codec::decode_as(1, row)?;
                let (body, new) = (Body::Mapped(shard), Self::new(id));
                Some(Self { size, stored, may_have_attributes, may_have_omap, body, ..new })
            }
            2 => {
                let (id, size, may_have_attributes, may_have_omap, data) =
                    codec::decode_as(2, checked()?)?;
                let mut onode = Self { may_have_attributes, may_have_omap, ..Self::new(id) };
                onode.set_content(size, Some(data));
                Some(onode)
            }
            _ => codec::decode_as(Self::ENCODING, checked()?),
        }
    }

    fn is_sound(&self) -> bool {
        self.size <= Limit::ObjectSize.bytes()
            && (self.version.id().is_some() || self.version.assigned().is_some())
            && match &self.body {
                Body::Mapped(None) => true,
                Body::Mapped(Some(_)) => self.size > 0 && self.is_small(),
                Body::Inline(data) => {
                    self.stored == self.size.min(BLOCK)
                        && (1..=self.stored).contains(&(data.len() as u64))
                }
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
