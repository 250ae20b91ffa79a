//! The small records. Their fields, in order, are the format.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::keys::{AccountId, CollectionId, LayerId, ObjectId, Table};
use super::shard::SHARD;
use super::tree::{Layer, Level, Subtree};
use super::usage::{Footprint, Totals, Usage};
use super::{BLOCK, checksum, codec};
use crate::{Compression, FreezeId, Limit, Record, Result, Version};

/// Says which store a key-value store belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    pub(crate) uuid: String,
    pub(crate) compression: Compression,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CollectionRecord {
    pub(crate) id: CollectionId,
    pub(crate) compression: Option<Compression>,
    /// Only while it has one is its [metadata](Footprint::metadata) counted.
    pub(crate) quota: Option<u64>,
}

impl CollectionRecord {
    const WITH_QUOTA: u8 = 2;

    pub(crate) fn new(id: CollectionId) -> Self {
        Self { id, compression: None, quota: None }
    }

    pub(crate) fn encode(self) -> Bytes {
        let fields = (self.id, self.compression);
        let with_quota = |quota| codec::encode_as(Self::WITH_QUOTA, &(fields, quota), 24).into();
        self.quota.map_or_else(|| codec::encode(&fields), with_quota)
    }

    pub(crate) fn decode(row: &[u8]) -> Option<Self> {
        let with_quota = || codec::decode_as(Self::WITH_QUOTA, row).map(|(it, to)| (it, Some(to)));
        let ((id, compression), quota) =
            codec::decode(row).map(|it| (it, None)).or_else(with_quota)?;
        Some(Self { id, compression, quota })
    }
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
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Onode {
    pub(crate) id: ObjectId,
    pub(crate) version: Version,
    pub(crate) size: u64,
    /// The bytes below `size` that are not in holes.
    pub(crate) stored: u64,
    /// False means that the table has no rows, which spares removals and clones a scan.
    may_have_attributes: bool,
    may_have_omap: bool,
    /// `None` in an earlier format, until its shards have been counted.
    pub(crate) counts: Option<Counts>,
    pub(crate) frozen: Option<FreezeId>,
    pub(crate) kin: Option<Kin>,
    body: Body,
}

/// The [`Totals`] besides the stored bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub(crate) compressed: u64,
    pub(crate) own: u64,
}

/// What an object has once it has shared space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Kin {
    pub(crate) account: AccountId,
    /// The object that it is a clone of.
    pub(crate) origin: Option<ObjectId>,
    /// The one that it writes to.
    pub(crate) layer: LayerId,
    /// It maps the object's start. All that lies after its range is in `layer`.
    pub(crate) root: Option<Subtree>,
}

/// An onode's fields as its row has them. The `u8` has a bit for each table that may have rows.
type Fields<B> = (ObjectId, Version, u64, u64, u8, Extras, B);

/// What most onodes need few bytes for.
#[derive(Serialize, Deserialize)]
enum Extras {
    None,
    Own(u64),
    All(Option<Counts>, Option<FreezeId>, Option<Kin>),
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
    /// More than a row mostly takes besides its shard or its inline data.
    const OVERHEAD: usize = 96;
    /// What an onode counts for in a quota, besides its name and its inline data.
    const CHARGE: usize = 64;

    /// An empty object, whose version is its id.
    pub(crate) fn new(id: ObjectId) -> Self {
        Self {
            id,
            version: Version::from_id(id.0),
            size: 0,
            stored: 0,
            may_have_attributes: false,
            may_have_omap: false,
            counts: Some(Counts::default()),
            frozen: None,
            kin: None,
            body: Body::Mapped(None),
        }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let body = self.shard().or(self.inline_data()).map_or(0, Bytes::len);
        let extras = match (self.counts, self.frozen, self.kin) {
            (Some(Counts { compressed: 0, own: 0 }), None, None) => Extras::None,
            (Some(Counts { compressed: 0, own }), None, None) => Extras::Own(own),
            (counts, frozen, kin) => Extras::All(counts, frozen, kin),
        };
        let tables = u8::from(self.may_have_attributes) | u8::from(self.may_have_omap) << 1;
        let fields: Fields<_> =
            (self.id, self.version, self.size, self.stored, tables, extras, &self.body);
        let mut row = codec::encode_as(Self::ENCODING, &fields, Self::OVERHEAD + body);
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
                let (body, new) = (Body::Mapped(shard), Self { counts: None, ..Self::new(id) });
                Some(Self { size, stored, may_have_attributes, may_have_omap, body, ..new })
            }
            2 => {
                let (id, size, may_have_attributes, may_have_omap, data) =
                    codec::decode_as(2, checked()?)?;
                let mut onode = Self { may_have_attributes, may_have_omap, ..Self::new(id) };
                onode.set_content(size, Some(data));
                Some(onode)
            }
            _ => {
                let (id, version, size, stored, tables, extras, body): Fields<_> =
                    codec::decode_as(Self::ENCODING, checked()?)?;
                let (counts, frozen, kin) = match extras {
                    Extras::None => (Some(Counts::default()), None, None),
                    Extras::Own(own) => (Some(Counts { compressed: 0, own }), None, None),
                    Extras::All(counts, frozen, kin) => (counts, frozen, kin),
                };
                let (may_have_attributes, may_have_omap) = (tables & 1 != 0, tables & 2 != 0);
                let onode = Self {
                    id,
                    version,
                    size,
                    stored,
                    may_have_attributes,
                    may_have_omap,
                    counts,
                    frozen,
                    kin,
                    body,
                };
                (tables < 4).then_some(onode)
            }
        }
    }

    fn is_sound(&self) -> bool {
        self.size <= Limit::ObjectSize.bytes()
            && (self.version.id().is_some() || self.version.assigned().is_some())
            && self.root().is_none_or(|root| {
                let is_own_node = root.layer == self.layer() && root.has_node;
                let is_mapped = !self.is_small() && self.inline_data().is_none();
                (root.layer.is_retired() || is_own_node)
                    && (root.is_sound() && root.start == 0 && root.level > Level::SHARD)
                    && is_mapped
            })
            && match &self.body {
                Body::Mapped(None) => true,
                Body::Mapped(Some(_)) => self.size > 0 && self.is_small(),
                Body::Inline(data) => {
                    self.stored == self.size.min(BLOCK)
                        && (1..=self.stored).contains(&(data.len() as u64))
                }
            }
    }

    /// The layer that it writes to.
    pub(crate) fn layer(&self) -> Layer {
        Layer { id: self.kin.map_or(LayerId(self.id.0), |kin| kin.layer), account: None }
    }

    pub(crate) fn root(&self) -> Option<Subtree> {
        self.kin?.root
    }

    pub(crate) fn account(&self) -> Option<AccountId> {
        self.kin.map(|kin| kin.account)
    }

    /// Makes `account` its account.
    pub(crate) fn join(&mut self, account: AccountId) {
        let new = Kin { account, origin: None, layer: self.layer().id, root: None };
        self.kin.get_or_insert(new).account = account;
    }

    pub(crate) fn totals(&self) -> Totals {
        let Counts { compressed, own } = self.counts.unwrap_or_default();
        Totals { stored: self.stored, compressed, own }
    }

    pub(crate) fn set_totals(&mut self, Totals { stored, compressed, own }: Totals) {
        (self.stored, self.counts) = (stored, Some(Counts { compressed, own }));
    }

    /// What it adds to the store's statistics, besides space.
    pub(crate) fn usage(&self) -> Usage {
        let (stored, compressed_original) = (self.stored as i64, self.totals().compressed as i64);
        Usage { objects: 1, stored, compressed_original, ..Usage::default() }
    }

    /// What it adds to those of `collection`, under a name of this length and without its tables.
    pub(crate) fn footprint(&self, collection: CollectionRecord, name: usize) -> Footprint {
        let row = Self::CHARGE + name + self.inline_data().map_or(0, Bytes::len);
        Footprint {
            objects: 1,
            stored: self.stored as i64,
            allocated: self.totals().own as i64,
            metadata: collection.quota.map_or(0, |_| row as i64),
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
