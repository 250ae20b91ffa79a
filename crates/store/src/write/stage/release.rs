//! Letting go of an extent map, or of shards of it. What is damaged goes too, and its space leaks.

use super::Stage;
use crate::format::codec;
use crate::format::keys::{Id, Key, LayerId, SHARDS};
use crate::format::records::Onode;
use crate::format::shard::Shard;
use crate::format::shard_row;
use crate::format::tree::{Garbage, Layer, Level, Subtree, Use};
use crate::read::Leaf;
use crate::write::sharing::unless_damaged;
use crate::{Record, Result};

use super::map::Becomes;

/// What a node or a retired shard counts for in a step, where an object's own shard counts for 1.
/// Each has reference counts to read and write.
const SHARED_COST: usize = 8;

impl Stage<'_, '_> {
    /// Lets go of all the data of an object that is being removed.
    pub(super) fn drop_data(&mut self, onode: &Onode) -> Result<()> {
        if !onode.is_small() {
            let (own, subtrees) = (Some((onode.layer().id, 0)), Vec::from_iter(onode.root()));
            return self.discard(Garbage { own, subtrees });
        }
        if let Some(shard) = self.lookup().leaf(onode, 0)?.and_then(|leaf| self.readable(&leaf)) {
            self.let_go_of_all(&shard);
        }
        Ok(())
    }

    /// Collects a step's worth of `garbage`, and leaves the rest to the background.
    pub(super) fn discard(&mut self, mut garbage: Garbage) -> Result<()> {
        self.collect(&mut garbage)?;
        if !garbage.is_empty() {
            let id = self.new_id()?;
            self.staged.set_row(Key::garbage(id), Some(codec::encode(&garbage)));
            self.staged.add_garbage(id);
        }
        Ok(())
    }

    /// Takes one step on a row of garbage, and says whether any is left.
    pub(super) fn collect_row(&mut self, id: Id) -> Result<bool> {
        let key = Key::garbage(id);
        let mut garbage = Garbage::decode(&self.lookup().row(&key)?.ok_or(Record::ExtentMap)?)?;
        self.collect(&mut garbage)?;
        self.staged.set_row(key, (!garbage.is_empty()).then(|| codec::encode(&garbage)));
        Ok(!garbage.is_empty())
    }

    fn collect(&mut self, garbage: &mut Garbage) -> Result<()> {
        let mut budget = self.writer.policy.step_shards;
        if let Some((layer, from)) = garbage.own {
            garbage.own = self.collect_own(layer, from, &mut budget)?.map(|from| (layer, from));
        }
        while budget > 0
            && let Some(subtree) = garbage.subtrees.pop()
        {
            let is_gone = unless_damaged(self.release(subtree, &mut garbage.subtrees))?;
            budget = budget.saturating_sub(if is_gone == Some(true) { SHARED_COST } else { 0 });
        }
        Ok(())
    }

    /// Removes a layer's first shards from an offset on. Returns where to go on, if any are left.
    fn collect_own(&mut self, id: LayerId, from: u64, budget: &mut usize) -> Result<Option<u64>> {
        let mut keys = Key::all_of(SHARDS, id.0);
        keys.start = if from == 0 { keys.start } else { Key::shard(id, from) };
        let rows = self.lookup().scan(keys).take(*budget + 1).collect::<Result<Vec<_>>>()?;
        for (key, row) in rows {
            let start = shard_row::start_from_key(key.after_id());
            let Some(left) = budget.checked_sub(1) else { return Ok(Some(start.unwrap_or(from))) };
            let place = |start| Subtree::flat(Layer { id, account: None }, Level::SHARD, start);
            let leaf = unless_damaged(start)?.map(|start| Leaf { place: place(start), row });
            leaf.and_then(|leaf| self.readable(&leaf)).inspect(|shard| self.let_go_of_all(shard));
            self.staged.set_row(key, None);
            *budget = left;
        }
        Ok(None)
    }

    /// Counts one user less. If that was the last, the subtree's row goes, and its children are added
    /// to `pending`. Says whether it was.
    fn release(&mut self, subtree: Subtree, pending: &mut Vec<Subtree>) -> Result<bool> {
        let is_last = match subtree.layer.is_retired() {
            // The shards of the object's own layer go all together.
            false => subtree.has_node,
            true if subtree.level == Level::SHARD => return self.release_shard(subtree, None),
            true => self.staged.sharing().remove_subtree_user(subtree)?.is_some(),
        };
        if is_last {
            let children = self.lookup().children(subtree);
            self.remove_node(subtree);
            pending.extend(children?.0.into_iter().flatten().rev());
        }
        Ok(is_last)
    }

    pub(super) fn remove_node(&mut self, subtree: Subtree) {
        match (subtree.has_node, subtree.layer.is_retired()) {
            (true, true) => self.staged.remove_retired_row(subtree.key()),
            (true, false) => self.staged.set_row(subtree.key(), None),
            (false, _) => {}
        }
    }

    /// The same for a retired shard, which the caller may have `decoded` already.
    pub(super) fn release_shard(&mut self, place: Subtree, decoded: Option<Shard>) -> Result<bool> {
        let Some(Use { lent, .. }) = self.staged.sharing().remove_subtree_user(place)? else {
            return Ok(false);
        };
        let shard = match decoded {
            Some(shard) => Some(shard),
            None => self.lookup().leaf_at(place)?.and_then(|leaf| self.readable(&leaf)),
        };
        if let Some((mut shard, account)) = shard.zip(place.layer.account) {
            lent.into_iter().for_each(|share| shard.mark_shared(shard.written, share));
            let unshared = shard.units(shard.written).filter(|unit| unit.share.is_none()).count();
            if unshared > 0 {
                self.staged.sharing().add_bytes(account, -(unshared as i64 * shard.unit as i64))?;
            }
            self.let_go_of_all(&shard);
        }
        self.staged.remove_retired_row(place.key());
        Ok(true)
    }

    /// Makes a hole of one whole shard of an object, without copying it first if it is retired.
    pub(super) fn drop_shard(
        &mut self,
        onode: &mut Onode,
        place: Subtree,
        shard: Option<Shard>,
    ) -> Result<()> {
        shard.iter().for_each(|shard| onode.set_totals(onode.totals() - shard.totals(onode.size)));
        if !place.layer.is_retired() {
            shard.inspect(|shard| self.let_go_of_all(shard));
            return self.set_shard(onode, place.start, None);
        }
        let displaced = self.redirect(onode, place.start, Becomes::Hole)?;
        displaced.map_or(Ok(()), |place| self.release_shard(place, shard).map(drop))
    }

    pub(super) fn readable(&self, leaf: &Leaf) -> Option<Shard> {
        unless_damaged(leaf.decode(self.layout())).ok().flatten()
    }

    fn let_go_of_all(&mut self, shard: &Shard) {
        shard.units(shard.written).for_each(|unit| self.staged.let_go(unit, shard));
    }
}
