//! How much space the removal of an object would free.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::{Store, View};
use crate::Result;
use crate::format::keys::{Key, ShareId};
use crate::format::records::Onode;
use crate::format::ref_counts::RefCounts;
use crate::format::shard::Shard;
use crate::format::tree::{Level, Subtree, Use, Users};
use crate::read::Lookup;

const SHARDS_AT_A_TIME: usize = 256;

struct Tally<'a> {
    store: &'a Store,
    view: View<'a>,
    name: &'a [u8],
    units: u64,
    /// How often the object has used each shared unit so far. A clone of a range can use one twice.
    seen: BTreeMap<ShareId, RefCounts>,
}

impl Store {
    /// How many bytes the removal of an object would free: its space that no other object uses. For
    /// one that has shared space, this reads the parts of its extent map that are its alone.
    pub fn freed_by_removal(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<u64> {
        // Garbage still counts as a user.
        self.shared.garbage.finish(|| self.shared.collect_gently(self.policy));
        let (snapshot, name) = (self.snapshot(collection)?, name.as_ref());
        let mut tally =
            Tally { store: self, view: snapshot.view(), name, units: 0, seen: BTreeMap::new() };
        let onode = tally.look(|lookup, onode| Ok(lookup.counted(onode.clone())))?;
        if onode.kin.is_none() {
            return Ok(onode.totals().own);
        }
        let unmapped = onode.root().map_or(0, |root| root.range().end)..onode.size;
        onode.root().map_or(Ok(()), |root| tally.add_subtree(root))?;
        tally.add_range(unmapped)?;
        Ok(tally.units * self.shared.space.layout().unit)
    }
}

impl Tally<'_> {
    fn look<T>(&self, look: impl Fn(Lookup<'_>, &Onode) -> Result<T>) -> Result<T> {
        self.view.with_object("freed_by_removal", self.name, |lookup, onode, _| look(lookup, onode))
    }

    fn add_subtree(&mut self, subtree: Subtree) -> Result<()> {
        if !subtree.layer.is_retired() && !subtree.has_node {
            return self.add_range(subtree.range());
        }
        let row =
            subtree.layer.is_retired().then(|| self.store.shared.claims.peek(&subtree.users_key()));
        let users = row.transpose()?.flatten().map(|row| Users::decode(&row)).transpose()?;
        let Use { other_users: 0, lent } = users.unwrap_or_default().0[subtree.index()] else {
            return Ok(());
        };
        if subtree.level == Level::SHARD {
            let mut shard = self.look(|lookup, onode| lookup.shard(onode, subtree.start))?;
            lent.into_iter().for_each(|share| shard.mark_shared(shard.written, share));
            return self.add_shard(&shard);
        }
        let node = self.look(|lookup, _| lookup.children(subtree))?;
        node.0.into_iter().flatten().try_for_each(|child| self.add_subtree(child))
    }

    /// For a range that is in the object's own layer.
    fn add_range(&mut self, mut range: Range<u64>) -> Result<()> {
        loop {
            let shards: Vec<_> = self.look(|lookup, onode| {
                lookup.shards(onode, &range).take(SHARDS_AT_A_TIME).collect()
            })?;
            shards.iter().try_for_each(|shard| self.add_shard(shard))?;
            let Some(last) = shards.get(SHARDS_AT_A_TIME - 1) else { return Ok(()) };
            range.start = last.start + Level::SHARD.span();
        }
    }

    fn add_shard(&mut self, shard: &Shard) -> Result<()> {
        let mut counts = BTreeMap::new();
        let (claims, layout) = (&self.store.shared.claims, self.store.shared.space.layout());
        for unit in shard.units(shard.written) {
            let Some(share) = unit.share else {
                self.units += 1;
                continue;
            };
            if let Entry::Vacant(unknown) = counts.entry(share) {
                let row = claims.peek(&Key::share(share))?;
                let known = row.map(|row| RefCounts::decode(&row, layout)).transpose()?;
                unknown.insert(known.unwrap_or_default());
            }
            let seen = self.seen.entry(share).or_default();
            seen.add_user(unit.address, layout);
            let users = [&*seen, &counts[&share]].map(|it| it.users(unit.address, layout));
            self.units += u64::from(users[0] == users[1]);
        }
        Ok(())
    }
}
