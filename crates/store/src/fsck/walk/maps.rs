//! The walk of extent maps. A subtree that clones share is read once.

use std::collections::btree_map::Entry;

use super::Walk;
use super::visitor::Visitor;
use crate::Result;
use crate::format::keys::{Key, SHARDS, ShareId};
use crate::format::records::Onode;
use crate::format::ref_counts::RefCounts;
use crate::format::shard::{Shard, Unit};
use crate::format::shard_row;
use crate::format::tree::{Garbage, Layer, Level, Subtree, Users};
use crate::format::usage::Usage;
use crate::fsck::data;
use crate::fsck::fix::Fix;
use crate::fsck::inventory::Summary;
use crate::fsck::report::{Depth, Problem};
use crate::read::Leaf;
use crate::{Error, ErrorKind};

/// `None` if a row cannot be decoded, or is missing.
fn if_sound<T>(outcome: Result<T>) -> Result<Option<T>> {
    let is_unsound = |error: &Error| matches!(error.kind(), ErrorKind::Damaged(_));
    outcome.map(Some).or_else(|error| if is_unsound(&error) { Ok(None) } else { Err(error) })
}

impl Walk<'_> {
    /// A relocation changes the shard in `onode`.
    pub(super) fn visit_map(
        &mut self,
        onode: &mut Onode,
        visitor: &mut Visitor,
    ) -> Result<Summary> {
        let (lookup, mapped, mut summary) = (self.lookup, onode.clone(), Summary::default());
        if let Some(leaf) = onode.shard().and(lookup.leaf(onode, 0).ok().flatten()) {
            let Ok(mut shard) = leaf.decode(lookup.layout()) else { return Ok(Summary::damaged()) };
            if self.relocate(&mut shard).is_some() {
                onode.set_shard(shard_row::encode(&shard));
            }
            summary = self.visit_shard(&shard, leaf.place.layer, visitor)?;
        }
        let has_rows = !mapped.is_small() && mapped.inline_data().is_none();
        let belongs = |place: Subtree| {
            Ok(has_rows && if_sound(lookup.place(&mapped, place.start))? == Some(Some(place)))
        };
        summary.add(self.visit_layer(mapped.layer(), belongs, visitor)?);
        if let Some(root) = mapped.root() {
            summary.add(self.visit_subtree(root, visitor)?);
        }
        Ok(summary)
    }

    pub(super) fn visit_remains(&mut self, garbage: Garbage) -> Result<Summary> {
        let (mut summary, visitor) = (Summary::default(), &mut Visitor::default());
        if let Some((id, _)) = garbage.own
            && self.inventory.layers.insert(id.0.0.get())
        {
            summary = self.visit_layer(Layer { id, account: None }, |_| Ok(true), visitor)?;
        }
        for subtree in garbage.subtrees {
            summary.add(self.visit_subtree(subtree, visitor)?);
        }
        Ok(summary)
    }

    /// All shards of a layer that is not retired. One that does not belong there is damage.
    fn visit_layer(
        &mut self,
        layer: Layer,
        belongs: impl Fn(Subtree) -> Result<bool>,
        visitor: &mut Visitor,
    ) -> Result<Summary> {
        let (mut summary, storage) = (Summary::default(), &self.shared.storage);
        let rows =
            self.owners.has_shards(layer.id).then(|| storage.scan(Key::all_of(SHARDS, layer.id.0)));
        for row in rows.into_iter().flatten() {
            let (key, row) = row?;
            let start = shard_row::start_from_key(key.after_id());
            summary.add(match start.map(|start| Subtree::flat(layer, Level::SHARD, start)) {
                Ok(place) if belongs(place)? => {
                    self.visit_leaf(&Leaf { place, row }, None, visitor)?
                }
                _ => Summary::damaged(),
            });
        }
        Ok(summary)
    }

    fn visit_subtree(&mut self, subtree: Subtree, visitor: &mut Visitor) -> Result<Summary> {
        let is_retired = subtree.layer.is_retired();
        if !is_retired && !subtree.has_node {
            // Those are visited with their layer.
            return Ok(Summary::default());
        }
        if let Some(known) = self.inventory.subtrees.get(&subtree.key()).cloned() {
            let users = self.inventory.users.entry(subtree.users_key()).or_default();
            users.0[subtree.index()].other_users += u64::from(is_retired);
            visitor.meet(known.account, &mut self.payers);
            return Ok(known);
        }
        self.inventory.note_id(subtree.layer.id.0);
        let mut summary = Summary::default();
        if subtree.level == Level::SHARD {
            if let Some(leaf) = self.lookup.leaf_at(subtree)? {
                let lent = self.lent(subtree)?;
                summary = self.visit_leaf(&leaf, lent, visitor)?;
            }
        } else if let Some(node) = if_sound(self.lookup.children(subtree))? {
            for child in node.0.into_iter().flatten() {
                summary.add(self.visit_subtree(child, visitor)?);
            }
        } else {
            summary = Summary::damaged();
        }
        summary.account = visitor.account;
        self.inventory.subtrees.insert(subtree.key(), summary.clone());
        Ok(summary)
    }

    /// Nothing else says which share a retired shard has lent its space to. If that is lost, the
    /// space has two owners, and a repair gives each a copy.
    fn lent(&mut self, place: Subtree) -> Result<Option<ShareId>> {
        let key = place.users_key();
        let stored = self.lookup.row(&key)?.and_then(|row| Users::decode(&row).ok());
        let lent = stored.and_then(|users| users.0[place.index()].lent);
        if lent.is_some() {
            self.inventory.users.entry(key).or_default().0[place.index()].lent = lent;
        }
        Ok(lent)
    }

    fn visit_leaf(
        &mut self,
        leaf: &Leaf,
        lent: Option<ShareId>,
        visitor: &mut Visitor,
    ) -> Result<Summary> {
        let Ok(mut shard) = leaf.decode(self.lookup.layout()) else {
            return Ok(Summary::damaged());
        };
        lent.into_iter().for_each(|share| shard.mark_shared(shard.written, share));
        if let Some(address) = self.relocate(&mut shard) {
            let fix = Fix::set_row(leaf.place.key(), shard_row::encode(&shard));
            self.problems.push((Problem::Overlap { address }, Some(fix)));
        }
        self.visit_shard(&shard, leaf.place.layer, visitor)
    }

    fn relocate(&mut self, shard: &mut Shard) -> Option<u64> {
        self.relocation.as_mut()?.apply(shard)
    }

    fn visit_shard(
        &mut self,
        shard: &Shard,
        layer: Layer,
        visitor: &mut Visitor,
    ) -> Result<Summary> {
        let (layout, mut overlap) = (self.lookup.layout(), None);
        let mut last_payer = None;
        for Unit { address, share, usage } in shard.units(shard.written) {
            let (payer, is_first_user) = match share {
                Some(share) => {
                    let counts = self.counts(share, visitor)?;
                    counts.add_user(address, layout);
                    (counts.account, counts.users(address, layout) == 1)
                }
                None => (layer.account, true),
            };
            if is_first_user && self.inventory.used.replace((address / layout.unit) as usize, true)
            {
                self.inventory.contested.units.insert(address);
                self.inventory.contested.surplus_owners += 1;
            } else if is_first_user {
                self.inventory.usage += Usage { allocated: layout.unit as i64, ..usage };
                payer.into_iter().for_each(|payer| self.payers.add_bytes(payer, layout.unit));
            }
            if payer.is_some() && std::mem::replace(&mut last_payer, payer) != payer {
                visitor.meet(payer, &mut self.payers);
            }
            overlap = overlap.or(self.known.units.get(&address).copied());
        }

        let mut problems = Vec::from_iter(overlap.map(|address| Problem::Overlap { address }));
        // One owner has most likely written over the other's data.
        if self.depth == Depth::Deep || overlap.is_some() {
            let bad = data::bad_offsets(self.lookup, shard)?.into_iter();
            problems.extend(bad.map(|offset| Problem::BadData { offset }));
        }
        let end = shard.range(shard.written.span()).end;
        Ok(Summary { totals: shard.totals(end), end, problems, ..Summary::default() })
    }

    /// A share's counts so far. One that has no account gets that of its first user.
    fn counts(&mut self, share: ShareId, visitor: &mut Visitor) -> Result<&mut RefCounts> {
        self.inventory.note_id(share.0);
        Ok(match self.inventory.shares.entry(share) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let row = self.lookup.row(&Key::share(share))?;
                let stored = row.and_then(|row| RefCounts::decode(&row, self.lookup.layout()).ok());
                let counts = unknown.insert(RefCounts::default());
                counts.account = stored.and_then(|stored| stored.account).or_else(|| {
                    visitor.meet(None, &mut self.payers);
                    visitor.account
                });
                counts
            }
        })
    }
}
