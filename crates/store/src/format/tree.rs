//! An extent map as a tree, whose parts clones share.
//!
//! Shards are its leaves, and each level above joins 64 subtrees. Rows are keyed by a *layer*: all
//! that one object wrote between two clones. A clone *retires* the source's layer, and its rows
//! never change again. An object that writes copies the path to the shard into its own layer.
//!
//! A subtree that lies wholly in one layer needs no nodes, since its shards are one range of keys.
//! So an object that was never cloned has only shards, and can still be cloned in one step.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::codec;
use super::keys::{AccountId, Id, Key, LayerId, NODES, SUBTREE_USERS, ShareId};
use super::shard::SHARD;
use crate::{Record, Result};

pub(crate) const FANOUT: usize = 64;

/// A height in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Level(u8);

impl Level {
    pub(crate) const SHARD: Self = Self(0);
    /// One subtree of this level covers an object of any size.
    const TOP: Self = Self(5);

    /// From the top down.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..=Self::TOP.0).rev().map(Self)
    }

    /// The bytes of an object that a subtree of this level covers.
    pub(crate) fn span(self) -> u64 {
        SHARD << (FANOUT.ilog2() * u32::from(self.0))
    }

    pub(crate) fn covering(size: u64) -> Self {
        Self::all().filter(|level| level.span() >= size).last().unwrap_or(Self::TOP)
    }

    pub(crate) fn above(self) -> Self {
        Self(self.0 + 1)
    }

    pub(crate) fn below(self) -> Self {
        Self(self.0 - 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layer {
    pub(crate) id: LayerId,
    /// Who pays for the space that it has not shared out. Only a retired layer has one.
    pub(crate) account: Option<AccountId>,
}

impl Layer {
    pub(crate) fn is_retired(self) -> bool {
        self.account.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Subtree {
    pub(crate) layer: Layer,
    pub(crate) level: Level,
    pub(crate) start: u64,
    /// Otherwise it is *flat*: the layer's shards within its range.
    pub(crate) has_node: bool,
}

impl Subtree {
    /// The one of this level that holds `offset`.
    pub(crate) fn flat(layer: Layer, level: Level, offset: u64) -> Self {
        Self { layer, level, start: offset & !(level.span() - 1), has_node: false }
    }

    pub(crate) fn is_sound(self) -> bool {
        self.level <= Level::TOP
            && self.start.is_multiple_of(self.level.span())
            && self.start < Level::TOP.span()
            && !(self.has_node && self.level == Level::SHARD)
    }

    pub(crate) fn range(self) -> Range<u64> {
        self.start..self.start + self.level.span()
    }

    /// Its place among its parent's children.
    pub(crate) fn index(self) -> usize {
        (self.start / self.level.span()) as usize % FANOUT
    }

    /// The flat child that holds `offset`.
    pub(crate) fn flat_child(self, offset: u64) -> Self {
        Self::flat(self.layer, self.level.below(), offset)
    }

    /// The key of its node, or of the shard that it is.
    pub(crate) fn key(self) -> Key {
        match self.level {
            Level::SHARD => Key::shard(self.layer.id, self.start),
            Level(level) => {
                Key::new(NODES, &[&self.layer.id.0.bytes(), &[level], &self.start.to_be_bytes()])
            }
        }
    }

    /// The key of its [`Users`].
    pub(crate) fn users_key(self) -> Key {
        let parent = Self::flat(self.layer, self.level.above(), self.start);
        Key { prefix: SUBTREE_USERS, ..parent.key() }
    }
}

/// A subtree's children, of which those that are all holes are `None`.
///
/// Its row is a version, a byte for each child, and a table of the kinds of children. So a read
/// finds one child without decoding the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node(pub(crate) [Option<Subtree>; FANOUT]);

impl Node {
    pub(crate) const EMPTY: Self = Self([None; FANOUT]);

    const VERSION: u8 = 1;
    const ENTRY: usize = 17;

    /// `None` if it has no children, and so no row. Those that are not retired get the node's
    /// layer when they are read, so that retiring it changes no row.
    pub(crate) fn encode(&self) -> Option<Bytes> {
        let (mut row, mut kinds) = (vec![Self::VERSION], Vec::new());
        for child in &self.0 {
            let kind = child.map(|child| (child.layer, child.has_node));
            row.push(kind.map_or(0, |kind| {
                kinds.extend((!kinds.contains(&kind)).then_some(kind));
                kinds.iter().take_while(|other| **other != kind).count() as u8 + 1
            }));
        }
        for &(Layer { id, account }, has_node) in &kinds {
            let ids = account.map_or([0; 2], |account| [id.0.0.get(), account.0.0.get()]);
            ids.into_iter().for_each(|id| row.put_u64_le(id));
            row.push(has_node.into());
        }
        (!kinds.is_empty()).then(|| row.into())
    }

    pub(crate) fn decode(parent: Subtree, row: &[u8]) -> Result<Self> {
        let mut node = Self::EMPTY;
        let starts = parent.range().step_by(parent.level.below().span() as usize);
        for (child, start) in node.0.iter_mut().zip(starts) {
            *child = Self::decode_child(parent, row, start)?;
        }
        Ok(node)
    }

    /// The child that holds `offset`.
    pub(crate) fn decode_child(
        parent: Subtree,
        row: &[u8],
        offset: u64,
    ) -> Result<Option<Subtree>> {
        let child = parent.flat_child(offset);
        let decode = || {
            let (indices, kinds) = row.strip_prefix(&[Self::VERSION])?.split_at_checked(FANOUT)?;
            let (kinds, []) = kinds.as_chunks::<{ Self::ENTRY }>() else { return None };
            let Some(index) = indices[child.index()].checked_sub(1) else { return Some(None) };
            let kind = &mut &kinds.get(usize::from(index))?[..];
            let layer = match [kind.get_u64_le(), kind.get_u64_le()] {
                [0, 0] => parent.layer,
                [id, account] => {
                    Layer { id: LayerId(Id::new(id)?), account: Some(AccountId(Id::new(account)?)) }
                }
            };
            let child = Subtree { layer, has_node: kind[0] == 1, ..child };
            (kind[0] <= 1 && child.is_sound()).then_some(Some(child))
        };
        Ok(decode().ok_or(Record::ExtentMap)?)
    }
}

/// What is known of one subtree of a retired layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Use {
    /// How many parents, roots and removals refer to it, less one.
    pub(crate) other_users: u64,
    /// For a shard that was copied: the share of the space that its row shows as unshared.
    pub(crate) lent: Option<ShareId>,
}

/// The [`Use`] of each of 64 siblings in one layer. They are one row, since copying their parent
/// changes them all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Users(pub(crate) [Use; FANOUT]);

impl Default for Users {
    fn default() -> Self {
        Self([Use::default(); FANOUT])
    }
}

impl Users {
    /// `None` if all have the default, and so no row should be.
    pub(crate) fn encode(&self) -> Option<Bytes> {
        let runs = self.0.chunk_by(PartialEq::eq).map(|run| (run.len() as u8, run[0]));
        (*self != Self::default()).then(|| codec::encode(&runs.collect::<Vec<_>>()))
    }

    pub(crate) fn decode(row: &[u8]) -> Result<Self> {
        let runs: Vec<(u8, Use)> = codec::decode(row).ok_or(Record::RefCounts)?;
        let all = runs.into_iter().flat_map(|(len, one)| std::iter::repeat_n(one, len.into()));
        let all: Vec<_> = all.take(FANOUT + 1).collect();
        let is_sound = |all: &[Use; FANOUT]| all.iter().all(|one| one.other_users < 1 << 63);
        Ok(Self(all.try_into().ok().filter(is_sound).ok_or(Record::RefCounts)?))
    }
}

/// What is left of the extent map of a removed object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Garbage {
    /// The object's own layer, and the offset from which on it may have shards.
    pub(crate) own: Option<(LayerId, u64)>,
    /// It is one user of each. The last goes first.
    pub(crate) subtrees: Vec<Subtree>,
}

impl Garbage {
    pub(crate) fn decode(row: &[u8]) -> Result<Self> {
        let is_sound = |garbage: &Self| garbage.subtrees.iter().all(|subtree| subtree.is_sound());
        Ok(codec::decode(row).filter(is_sound).ok_or(Record::ExtentMap)?)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.own.is_none() && self.subtrees.is_empty()
    }
}
