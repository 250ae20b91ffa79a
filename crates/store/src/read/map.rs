//! Finds an object's shards, through the [tree](crate::format::tree) if it has one.

use std::iter;
use std::ops::Range;

use bytes::Bytes;

use super::lookup::Lookup;
use crate::format::keys::Key;
use crate::format::layout::Layout;
use crate::format::records::Onode;
use crate::format::shard::{SHARD, Shard};
use crate::format::shard_row;
use crate::format::tree::{Layer, Level, Node, Subtree};
use crate::format::usage::Totals;
use crate::ranges::intersection;
use crate::{Record, Result};

/// A shard's row, and whose it is.
pub(crate) struct Leaf {
    pub(crate) place: Subtree,
    pub(crate) row: Bytes,
}

impl Leaf {
    pub(crate) fn decode(&self, layout: &Layout) -> Result<Shard> {
        let shard = shard_row::decode(self.place.start, &self.row, layout)?;
        Ok(Shard { is_retired: self.place.layer.is_retired(), ..shard })
    }
}

/// The subtrees of an object that hold one offset, from the top level down.
#[derive(Clone, Debug)]
pub(crate) struct Path(Vec<(Level, Content)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    Holes,
    /// Whoever else has it holds the same there.
    Subtree(Subtree),
    /// It has no rows of its own: it lies above the root, or in the onode.
    Unknown,
}

impl Path {
    /// From the top down.
    pub(crate) fn subtrees(&self) -> impl Iterator<Item = Subtree> {
        self.0.iter().filter_map(|(_, content)| match content {
            Content::Subtree(subtree) => Some(*subtree),
            _ => None,
        })
    }

    /// The highest level at which both surely hold the same.
    pub(crate) fn common_level(&self, other: &Self) -> Option<Level> {
        let mut pairs = self.0.iter().zip(&other.0);
        let same = pairs.find(|(ours, theirs)| ours == theirs && ours.1 != Content::Unknown);
        same.map(|(&(level, _), _)| level)
    }
}

type Leaves<'a> = Box<dyn Iterator<Item = Result<Leaf>> + 'a>;

impl<'a> Lookup<'a> {
    /// The row of a subtree's node. A reader who must look again gets one without children.
    fn node_row(self, subtree: Subtree) -> Result<Option<Bytes>> {
        match self.row(&subtree.key())? {
            None if self.is_complete() => Err(Record::ExtentMap.into()),
            row => Ok(row),
        }
    }

    fn child(self, parent: Subtree, offset: u64) -> Result<Option<Subtree>> {
        if !parent.has_node {
            return Ok(Some(parent.flat_child(offset)));
        }
        self.node_row(parent)?.map_or(Ok(None), |row| Node::decode_child(parent, &row, offset))
    }

    /// A subtree's children. Those of a flat one are found by their shards.
    pub(crate) fn children(self, parent: Subtree) -> Result<Node> {
        if parent.has_node {
            return self
                .node_row(parent)?
                .map_or(Ok(Node::EMPTY), |row| Node::decode(parent, &row));
        }
        let (mut node, mut rest) = (Node::EMPTY, parent.range());
        let mut leaves = self.flat_leaves(parent.layer, rest.clone());
        while let Some(leaf) = leaves.next().transpose()? {
            let child = parent.flat_child(leaf.place.start);
            (node.0[child.index()], rest.start) = (Some(child), child.range().end);
            if child.level > Level::SHARD {
                leaves = self.flat_leaves(parent.layer, rest.clone());
            }
        }
        Ok(node)
    }

    /// Where a large object's shard at `start` has its row, unless the tree says that it is a hole.
    pub(crate) fn place(self, onode: &Onode, start: u64) -> Result<Option<Subtree>> {
        let own = Subtree::flat(onode.layer(), Level::SHARD, start);
        let mut subtree = onode.root().filter(|root| start < root.range().end).unwrap_or(own);
        while subtree.has_node {
            let Some(child) = self.child(subtree, start)? else { return Ok(None) };
            subtree = child;
        }
        Ok(Some(Subtree { layer: subtree.layer, ..own }))
    }

    pub(crate) fn path(self, onode: &Onode, offset: u64) -> Result<Path> {
        let (mut path, mut content) = (Vec::new(), Content::Unknown);
        let is_in_onode = onode.is_small() || onode.inline_data().is_some();
        for level in Level::all() {
            let own = Subtree::flat(onode.layer(), level, offset);
            content = match (content, onode.root().filter(|_| own.start == 0)) {
                _ if own.start >= onode.size => Content::Holes,
                (Content::Subtree(parent), _) => {
                    self.child(parent, offset)?.map_or(Content::Holes, Content::Subtree)
                }
                (Content::Unknown, Some(root)) if root.level == level => Content::Subtree(root),
                (Content::Unknown, None) if !is_in_onode => Content::Subtree(own),
                (same, _) => same,
            };
            path.push((level, content));
        }
        Ok(Path(path))
    }

    /// The object's shard that starts at `start`, if it holds data.
    pub(crate) fn leaf(self, onode: &Onode, start: u64) -> Result<Option<Leaf>> {
        if start >= onode.size {
            return Ok(None);
        }
        if onode.is_small() {
            let place = Subtree::flat(onode.layer(), Level::SHARD, 0);
            return Ok(onode.shard().map(|row| Leaf { place, row: row.clone() }));
        }
        self.place(onode, start)?.map_or(Ok(None), |place| self.leaf_at(place))
    }

    pub(crate) fn leaf_at(self, place: Subtree) -> Result<Option<Leaf>> {
        Ok(self.row(&place.key())?.map(|row| Leaf { place, row }))
    }

    /// The object's shard that starts at `start`, which may be all holes.
    pub(crate) fn shard(self, onode: &Onode, start: u64) -> Result<Shard> {
        let holes = || Ok(Shard::empty(start, self.layout().unit));
        self.leaf(onode, start)?.map_or_else(holes, |leaf| leaf.decode(self.layout()))
    }

    /// Where the first shard starts that has bytes from `offset` on. It need not be sound.
    pub(crate) fn next_shard(self, onode: &Onode, offset: u64) -> Result<Option<u64>> {
        let next = self.leaves(onode, &(offset..u64::MAX)).next();
        Ok(next.transpose()?.map(|leaf| leaf.place.start))
    }

    /// The shards that `range` touches and that hold data. Holes of any length cost nothing.
    pub(crate) fn shards(
        self,
        onode: &Onode,
        range: &Range<u64>,
    ) -> impl Iterator<Item = Result<Shard>> + use<'a> {
        self.leaves(onode, range).map(move |leaf| leaf?.decode(self.layout()))
    }

    /// The same, not decoded.
    pub(crate) fn leaves(self, onode: &Onode, range: &Range<u64>) -> Leaves<'a> {
        let end = range.end.min(onode.size);
        if range.start >= end {
            return Box::new(iter::empty());
        }
        let range = range.start / SHARD * SHARD..end;
        if end - range.start <= SHARD {
            return Box::new(self.leaf(onode, range.start).transpose().into_iter());
        }
        let (root, own) = (onode.root(), onode.layer());
        let rest = root.map_or(0, |root| root.range().end).max(range.start)..end;
        let mapped = root.into_iter().flat_map(move |root| self.leaves_under(root, range.clone()));
        Box::new(mapped.chain(iter::once_with(move || self.flat_leaves(own, rest)).flatten()))
    }

    /// `range` starts where a shard does.
    fn leaves_under(self, subtree: Subtree, range: Range<u64>) -> Leaves<'a> {
        let range = intersection(&range, &subtree.range());
        if !subtree.has_node || range.is_empty() {
            return self.flat_leaves(subtree.layer, range);
        }
        let node = match self.children(subtree) {
            Ok(node) => node,
            Err(error) => return Box::new(iter::once(Err(error))),
        };
        // Flat neighbours in one layer take one scan.
        let continues = |a: &Option<Subtree>, b: &Option<Subtree>| {
            a.zip(*b).is_some_and(|(a, b)| a.layer == b.layer && !a.has_node && !b.has_node)
        };
        let runs = node.0.chunk_by(continues).filter_map(|run| run[0].zip(run[run.len() - 1]));
        let runs = runs.collect::<Vec<_>>().into_iter().take_while(move |_| !self.lacks_much());
        Box::new(runs.flat_map(move |(first, last)| match first.has_node {
            true => self.leaves_under(first, range.clone()),
            false => {
                self.flat_leaves(
                    first.layer,
                    intersection(&range, &(first.start..last.range().end)),
                )
            }
        }))
    }

    /// A layer's shards that start within `range`, which starts where a shard does.
    fn flat_leaves(self, layer: Layer, range: Range<u64>) -> Leaves<'a> {
        let place = move |start| Subtree::flat(layer, Level::SHARD, start);
        match range.end.saturating_sub(range.start) {
            0 => Box::new(iter::empty()),
            // A look-up is cheaper than a scan, and is cached.
            1..=SHARD => Box::new(self.leaf_at(place(range.start)).transpose().into_iter()),
            _ => Box::new(self.scan(Key::shards(layer.id, &range)).map(move |row| {
                let (key, row) = row?;
                Ok(Leaf { place: place(shard_row::start_from_key(key.after_id())?), row })
            })),
        }
    }

    /// The onode with its totals, which that of an earlier format lacks. Damage counts for nothing.
    pub(crate) fn counted(self, mut onode: Onode) -> Onode {
        if onode.counts.is_none() {
            let shards = self.shards(&onode, &(0..onode.size)).map_while(Result::ok);
            let totals = shards.fold(Totals::default(), |sum, it| sum + it.totals(onode.size));
            onode.set_totals(Totals { stored: onode.stored, ..totals });
        }
        onode
    }
}
