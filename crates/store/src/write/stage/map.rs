//! Changes to the [tree](crate::format::tree) of an extent map: sharing it, and copying a path of it.

use bytes::Bytes;

use super::Stage;
use crate::Result;
use crate::counters::Counter;
use crate::format::keys::{AccountId, LayerId};
use crate::format::records::{Kin, Onode};
use crate::format::shard::Shard;
use crate::format::shard_row;
use crate::format::tree::{Garbage, Layer, Level, Node, Subtree};
use crate::format::usage::Totals;

/// What the tree is to say of a shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Becomes {
    Own,
    Hole,
}

impl Stage<'_, '_> {
    /// Returns the root of a large object's map, counted for one more user. All that the object has
    /// written is retired, and `account` pays for it.
    pub(super) fn share_map(&mut self, onode: &mut Onode, account: AccountId) -> Result<Subtree> {
        let (own, level) = (onode.layer(), Level::covering(onode.size));
        let mut root = onode.root().unwrap_or(Subtree::flat(own, level, 0));
        while root.level < level {
            let parent = Subtree::flat(own, root.level.above(), 0);
            let starts = (0..onode.size).step_by(root.level.span() as usize);
            let mut node = Node::EMPTY;
            for (child, start) in node.0.iter_mut().zip(starts) {
                *child = Some(if start == 0 { root } else { parent.flat_child(start) });
            }
            self.staged.set_row(parent.key(), node.encode());
            root = Subtree { has_node: true, ..parent };
        }
        if !root.layer.is_retired() {
            root.layer.account = Some(account);
            self.staged.sharing().add_bytes(account, onode.totals().own as i64)?;
            onode.set_totals(Totals { own: 0, ..onode.totals() });
            self.start_layer(onode, Some(root))?;
        }
        self.staged.sharing().add_subtree_user(root).map(|()| root)
    }

    fn start_layer(&mut self, onode: &mut Onode, root: Option<Subtree>) -> Result<()> {
        let layer = LayerId(self.new_id()?);
        onode.kin = onode.kin.map(|kin| Kin { layer, root, ..kin });
        Ok(())
    }

    /// Lets go of a tree that leads to no shard any more.
    pub(super) fn drop_tree(&mut self, onode: &mut Onode) -> Result<()> {
        let Some(root) = onode.root() else { return Ok(()) };
        self.start_layer(onode, None)?;
        self.discard(Garbage { own: None, subtrees: vec![root] })
    }

    /// Makes the shard at `start` one that the object may change, and returns its row.
    pub(super) fn own_shard(&mut self, onode: &mut Onode, start: u64) -> Result<Option<Bytes>> {
        if onode.root().is_none() {
            return Ok(self.lookup().leaf(onode, start)?.map(|leaf| leaf.row));
        }
        if let Some(own) = self.lookup().place(onode, start)?.filter(|it| !it.layer.is_retired()) {
            return self.lookup().row(&own.key());
        }
        let Some(old) = self.redirect(onode, start, Becomes::Own)? else { return Ok(None) };
        let leaf = self.lookup().leaf_at(old)?;
        let mut shard = leaf.map(|leaf| leaf.decode(self.layout())).transpose()?;
        if let Some(shard) = &mut shard {
            self.lend_retired(old, shard)?;
            self.staged.sharing().add_user(shard)?;
            self.count(Counter::SharedMapCopies, 1);
        }
        let row = shard.as_ref().and_then(shard_row::encode);
        self.staged.set_row(Subtree { layer: onode.layer(), ..old }.key(), row.clone());
        self.release_shard(old, shard).map(|_| row)
    }

    /// Gives all space of a retired shard a share. Its row cannot change, so that is noted beside it.
    pub(super) fn lend_retired(&mut self, place: Subtree, shard: &mut Shard) -> Result<()> {
        let (sharing, all) = (self.staged.sharing(), shard.written);
        match (sharing.use_of(place)?.lent, place.layer.account) {
            (Some(share), _) => shard.mark_shared(all, share),
            (None, Some(account)) => {
                sharing.use_of(place)?.lent = sharing.share_out(shard, all, account)?;
            }
            (None, None) => unreachable!("the shard is retired"),
        }
        Ok(())
    }

    /// Makes the tree say that of the shard at `start`. Returns the retired one that it has led to,
    /// whose user the caller then is.
    pub(super) fn redirect(
        &mut self,
        onode: &mut Onode,
        start: u64,
        becomes: Becomes,
    ) -> Result<Option<Subtree>> {
        let Some(root) = onode.root().filter(|root| root.range().contains(&start)) else {
            return Ok(None);
        };
        let mut slot = Some(root);
        let displaced = self.graft(&mut slot, onode.layer(), root.level, start, becomes)?;
        onode.kin = onode.kin.map(|kin| Kin { root: slot, ..kin });
        Ok(displaced)
    }

    /// Does that below `slot`, which is of this `level`, and replaces `slot` by a subtree of `own`.
    fn graft(
        &mut self,
        slot: &mut Option<Subtree>,
        own: Layer,
        level: Level,
        start: u64,
        becomes: Becomes,
    ) -> Result<Option<Subtree>> {
        let flat = Subtree::flat(own, level, start);
        let old = match *slot {
            Some(old) if level > Level::SHARD && old == flat => return Ok(None),
            Some(old) if level > Level::SHARD => old,
            old => {
                *slot = (becomes == Becomes::Own).then_some(flat);
                return Ok(old.filter(|old| old.layer.is_retired()));
            }
        };
        let mut node = self.lookup().children(old)?;
        if old.layer.is_retired() {
            self.take_children(old, &node)?;
        }
        let child = &mut node.0[flat.flat_child(start).index()];
        let before = *child;
        let displaced = self.graft(child, own, level.below(), start, becomes)?;
        if *child != before || old.layer.is_retired() {
            let row = node.encode();
            *slot = row.is_some().then_some(Subtree { has_node: true, ..flat });
            self.staged.set_row(flat.key(), row);
        }
        Ok(displaced)
    }

    /// Gives up a retired subtree, and becomes a user of its children instead.
    fn take_children(&mut self, parent: Subtree, node: &Node) -> Result<()> {
        self.count(Counter::SharedMapCopies, 1);
        if self.staged.sharing().remove_subtree_user(parent)?.is_some() {
            self.remove_node(parent);
            return Ok(());
        }
        node.0.iter().flatten().try_for_each(|&it| self.staged.sharing().add_subtree_user(it))
    }
}
