//! The key of each kind of row. Numbers are big-endian, and a name comes last and as it is, so key
//! order is name order.

use std::cmp::Ordering;
use std::ops::Range;

use smallvec::SmallVec;

use crate::Limit;
pub(crate) use crate::id::{AccountId, CollectionId, FamilyId, Id, LayerId, ObjectId, ShareId};
use crate::kvstore::Prefix;

pub(crate) const SUPER: Prefix = Prefix::new(b'S');
pub(crate) const USAGE: Prefix = Prefix::new(b'T');
pub(crate) const COLLECTIONS: Prefix = Prefix::new(b'C');
pub(crate) const ONODES: Prefix = Prefix::new(b'O');
pub(crate) const UPLOADS: Prefix = Prefix::new(b'U');
pub(crate) const SHARDS: Prefix = Prefix::new(b'E');
pub(crate) const ATTRIBUTES: Prefix = Prefix::new(b'A');
pub(crate) const OMAP: Prefix = Prefix::new(b'M');
pub(crate) const SHARED: Prefix = Prefix::new(b'X');
pub(crate) const NODES: Prefix = Prefix::new(b'N');
pub(crate) const SUBTREE_USERS: Prefix = Prefix::new(b'R');
pub(crate) const ACCOUNTS: Prefix = Prefix::new(b'P');
pub(crate) const FAMILIES: Prefix = Prefix::new(b'F');
pub(crate) const GARBAGE: Prefix = Prefix::new(b'G');
pub(crate) const CUTS: Prefix = Prefix::new(b'Z');

pub(crate) const SUPERBLOCK_KEY: &[u8] = b"superblock";
pub(crate) const NEXT_ID_KEY: &[u8] = b"next_id";
pub(crate) const NEEDS_REPAIR_KEY: &[u8] = b"needs_repair";
pub(crate) const COUNTED_KEY: &[u8] = b"counted";
pub(crate) const STAMP_KEY: &[u8] = b"stamp";
pub(crate) const USAGE_KEY: &[u8] = b"usage";

/// One of an object's two maps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Table {
    /// Its attributes.
    Attributes,
    /// Its omap.
    Omap,
}

/// The omap's header sorts before its entries.
const HEADER: &[u8] = &[0];
const ENTRY: &[u8] = &[1];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) prefix: Prefix,
    pub(crate) bytes: SmallVec<[u8; 32]>,
}

impl Ord for Key {
    /// By prefix, then by bytes. Two words mostly decide, at far less cost than a call of `memcmp`.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (ours, theirs) = (&self.bytes[..], &other.bytes[..]);
        self.prefix.cmp(&other.prefix).then_with(|| {
            match (ours.first_chunk(), theirs.first_chunk()) {
                (Some(&a), Some(&b)) if a != b => {
                    u128::from_be_bytes(a).cmp(&u128::from_be_bytes(b))
                }
                _ => ours.cmp(theirs),
            }
        })
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Key {
    pub(crate) fn new(prefix: Prefix, parts: &[&[u8]]) -> Self {
        let mut bytes = SmallVec::with_capacity(parts.iter().map(|part| part.len()).sum());
        parts.iter().for_each(|part| bytes.extend_from_slice(part));
        Self { prefix, bytes }
    }

    pub(crate) fn collection(name: &str) -> Self {
        Self::new(COLLECTIONS, &[name.as_bytes()])
    }

    pub(crate) fn onode(collection: CollectionId, name: &[u8]) -> Self {
        Self::new(ONODES, &[&collection.0.bytes(), name])
    }

    pub(crate) fn upload(collection: CollectionId, upload: Id) -> Self {
        Self::new(UPLOADS, &[&collection.0.bytes(), &upload.bytes()])
    }

    /// The shard that starts at `offset`.
    pub(crate) fn shard(layer: LayerId, offset: u64) -> Self {
        Self::new(SHARDS, &[&layer.0.bytes(), &offset.to_be_bytes()])
    }

    /// The shards that start within `range`.
    pub(crate) fn shards(layer: LayerId, range: &Range<u64>) -> Range<Self> {
        Self::shard(layer, range.start)..Self::shard(layer, range.end)
    }

    pub(crate) fn cut(object: ObjectId) -> Self {
        Self::new(CUTS, &[&object.0.bytes()])
    }

    pub(crate) fn entry(object: ObjectId, table: Table, key: &[u8]) -> Self {
        match table {
            Table::Attributes => Self::new(ATTRIBUTES, &[&object.0.bytes(), key]),
            Table::Omap => Self::new(OMAP, &[&object.0.bytes(), ENTRY, key]),
        }
    }

    pub(crate) fn omap_header(object: ObjectId) -> Self {
        Self::new(OMAP, &[&object.0.bytes(), HEADER])
    }

    pub(crate) fn share(share: ShareId) -> Self {
        Self::new(SHARED, &[&share.0.bytes()])
    }

    pub(crate) fn account(account: AccountId) -> Self {
        Self::new(ACCOUNTS, &[&account.0.bytes()])
    }

    pub(crate) fn family(family: FamilyId) -> Self {
        Self::new(FAMILIES, &[&family.0.bytes()])
    }

    pub(crate) fn garbage(id: Id) -> Self {
        Self::new(GARBAGE, &[&id.bytes()])
    }

    pub(crate) fn usage(collection: CollectionId) -> Self {
        Self::new(USAGE, &[&collection.0.bytes()])
    }

    /// The id that is all of the key.
    pub(crate) fn only_id(key: &[u8]) -> Option<Id> {
        Id::split(key).filter(|(_, rest)| rest.is_empty()).map(|(id, _)| id)
    }

    /// All keys under `prefix` that start with `id`.
    pub(crate) fn all_of(prefix: Prefix, id: Id) -> Range<Self> {
        let next = id.0.get().saturating_add(1);
        Self::new(prefix, &[&id.bytes()])..Self::new(prefix, &[&next.to_be_bytes()])
    }

    /// What follows the id.
    pub(crate) fn after_id(&self) -> &[u8] {
        self.bytes.get(8..).unwrap_or_default()
    }
}

impl Table {
    pub(crate) const ALL: [Self; 2] = [Self::Attributes, Self::Omap];

    pub(crate) fn prefix(self) -> Prefix {
        match self {
            Self::Attributes => ATTRIBUTES,
            Self::Omap => OMAP,
        }
    }

    pub(crate) fn key_limit(self) -> Limit {
        match self {
            Self::Attributes => Limit::AttributeName,
            Self::Omap => Limit::OmapKey,
        }
    }

    /// All of an object's rows in the table, the omap's header too.
    pub(crate) fn rows(self, object: ObjectId) -> Range<Key> {
        Key::all_of(self.prefix(), object.0)
    }
}
