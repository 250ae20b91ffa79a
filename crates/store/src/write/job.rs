//! What the mover finds in a shard, and what it decides to do with it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use bytes::Bytes;

use crate::format::keys::Key;
use crate::format::records::Onode;
use crate::format::ref_counts::RefCounts;
use crate::format::shard::{Blocks, SHARD, Shard};
use crate::format::tree::Users;
use crate::read::Lookup;
use crate::shared::Shared;
use crate::{Compression, Result};

/// A shard that only one object has.
pub(crate) struct Unshared {
    pub(super) row: Bytes,
    pub(crate) shard: Shard,
    /// The object's.
    pub(crate) size: u64,
    /// Those whose space no clone uses either. To move any other would take its space twice.
    pub(crate) blocks: Blocks,
    /// Whether it has ever been shared, so that any snapshot may be reading it.
    pub(super) was_shared: bool,
}

/// What an object has at the start of a shard.
pub(crate) enum Found {
    Unshared(Box<Unshared>),
    /// Nothing to move before this offset.
    NoneBefore(u64),
}

/// What to do with a shard.
pub(crate) struct Rewrite {
    pub(crate) name: Bytes,
    pub(crate) from: Box<Unshared>,
    /// Whole slots, which get their space in one request.
    pub(crate) plain: Blocks,
    /// Runs of whole units, each within one window.
    pub(crate) packed: Vec<(Range<usize>, Compression)>,
}

impl Rewrite {
    pub(crate) fn blocks(&self) -> Blocks {
        self.packed.iter().fold(self.plain, |all, (run, _)| all.or(Blocks::of(run.clone())))
    }
}

impl Shared {
    pub(crate) fn unshared(&self, lookup: Lookup<'_>, onode: &Onode, start: u64) -> Result<Found> {
        let mut lent = None;
        if onode.root().is_some() {
            for subtree in lookup.path(onode, start)?.subtrees().filter(|it| it.layer.is_retired())
            {
                let users = self.claims.peek(&subtree.users_key())?.map(|row| Users::decode(&row));
                let users = users.transpose()?.unwrap_or_default();
                if users.0[subtree.index()].other_users > 0 {
                    return Ok(Found::NoneBefore(subtree.range().end));
                }
                lent = users.0[subtree.index()].lent;
            }
        }
        let Some(leaf) = lookup.leaf(onode, start)? else {
            let next = lookup.next_shard(onode, start + SHARD)?;
            return Ok(Found::NoneBefore(next.unwrap_or(u64::MAX)));
        };
        let (layout, mut counts) = (lookup.layout(), BTreeMap::new());
        let mut shard = leaf.decode(layout)?;
        lent.into_iter().for_each(|share| shard.mark_shared(shard.written, share));
        for share in shard.units(shard.written).filter_map(|unit| unit.share) {
            if let Entry::Vacant(unknown) = counts.entry(share) {
                let row = self.claims.peek(&Key::share(share))?;
                let decoded = row.map(|row| RefCounts::decode(&row, layout));
                unknown.insert(decoded.transpose()?.unwrap_or_default());
            }
        }
        let shared = shard.blocks_where(|unit| {
            unit.share.is_some_and(|share| counts[&share].users(unit.address, layout) != 1)
        });
        let (blocks, was_shared) =
            (shard.written.without(shared), shard.is_retired || !counts.is_empty());
        Ok(Found::Unshared(
            Unshared { row: leaf.row, shard, size: onode.size, blocks, was_shared }.into(),
        ))
    }
}
