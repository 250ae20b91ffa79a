//! Operations on more of an extent map than one transaction should hold.
//!
//! Such an operation does a little here, and asks for [`Step`]s. [`long`](crate::write::long) says
//! how they add up to one atomic change.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::object::IfMissing;
use crate::Result;
use crate::format::keys::Key;
use crate::format::records::{Cut, Onode};
use crate::format::shard::SHARD;
use crate::format::{BLOCK, codec};
use crate::ranges::{intersection, round_inward};
use crate::write::op::{Name, Place};
use crate::write::staged::Staged;
use crate::write::step::Step;

impl<'a> Stage<'a, '_> {
    /// Whether `range`, which starts where a shard does, has more shards than one step takes.
    fn is_long(&self, onode: &Onode, range: &Range<u64>) -> Result<bool> {
        let most = (range.end - range.start).div_ceil(SHARD).min(onode.stored.div_ceil(BLOCK));
        if most <= self.writer.policy.step_shards as u64 {
            return Ok(false);
        }
        let mut leaves = self.lookup().leaves(onode, range);
        Ok(leaves.nth(self.writer.policy.step_shards).transpose()?.is_some())
    }

    /// Starts to make a hole of `range` and to give the object its new `size`, if that takes steps.
    /// All that needs the data or new space is done here, where it can still fail.
    pub(super) fn start_cut(
        &mut self,
        name: Name<'_>,
        onode: &mut Onode,
        range: Range<u64>,
        size: u64,
    ) -> Result<bool> {
        if name.place != Place::default() || range.start >= range.end.min(onode.size) {
            return Ok(false);
        }
        let shards = round_inward(&intersection(&range, &(0..onode.size)), SHARD);
        let comes_again =
            || self.later.iter().any(|op| op.names().any(|other| other == name.bytes));
        if !self.is_long(onode, &shards)? || comes_again() {
            return Ok(false);
        }
        self.punch(onode, range.start..shards.start)?;
        self.punch(onode, shards.end..range.end)?;
        self.set_size(onode, size.max(onode.size))?;
        if (1..=SHARD).contains(&size) {
            // The last step moves it into the onode.
            self.own_shard(onode, 0)?;
        }
        let name = Bytes::copy_from_slice(name.bytes);
        let cut = Cut { collection: self.collection()?.id, name, shards, size };
        self.staged.set_row(Key::cut(onode.id), Some(codec::encode(&cut)));
        self.staged.add_step(Step::Cut(cut));
        Ok(true)
    }

    /// Does one step, and asks for the next unless it was the last.
    pub(in crate::write) fn run_step(mut self, step: &Step) -> Result<Staged<'a>> {
        let next = match step {
            Step::Cut(cut) => self.cut_some(cut).map_err(|error| cut.blame(error))?.map(Step::Cut),
            &Step::Collect(id) => self.collect_row(id)?.then_some(Step::Collect(id)),
        };
        next.into_iter().for_each(|next| self.staged.add_step(next));
        Ok(self.staged)
    }

    /// Drops the first shards of a cut, and returns the rest of it.
    fn cut_some(&mut self, cut: &Cut) -> Result<Option<Cut>> {
        self.edit(Name::listed(&cut.name), IfMissing::Fail, |stage, onode| {
            let count = stage.writer.policy.step_shards;
            let leaves = stage.lookup().leaves(onode, &cut.shards).take(count + 1);
            let mut leaves = leaves.collect::<Result<Vec<_>>>()?.into_iter();
            for leaf in leaves.by_ref().take(count) {
                stage.drop_shard(onode, leaf.place, stage.readable(&leaf))?;
            }
            if let Some(next) = leaves.next() {
                return Ok(Some(Cut { shards: next.place.start..cut.shards.end, ..cut.clone() }));
            }
            stage.set_size(onode, cut.size)?;
            stage.staged.set_row(Key::cut(onode.id), None);
            Ok(None)
        })
    }
}
