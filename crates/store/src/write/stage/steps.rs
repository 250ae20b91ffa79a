//! Operations on more of an extent map than one transaction should hold.
//!
//! Such an operation does a little here, and asks for [`Step`]s. [`long`](crate::write::long) says
//! how they add up to one atomic change.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::object::IfMissing;
use crate::Result;
use crate::format::keys::{Id, Key, SHARDS};
use crate::format::records::{Cut, Onode};
use crate::format::shard::SHARD;
use crate::format::{BLOCK, codec};
use crate::ranges::{intersection, round_inward};
use crate::write::op::{AfterDrop, Name, Op, Step};
use crate::write::sequel::StartedCut;

impl Stage<'_, '_> {
    /// Whether `range`, which starts where a shard does, has more shards than one step takes.
    pub(super) fn is_long(&self, onode: &Onode, range: &Range<u64>) -> Result<bool> {
        let most = (range.end - range.start).div_ceil(SHARD).min(onode.stored.div_ceil(BLOCK));
        if most <= self.policy.step_shards as u64 {
            return Ok(false);
        }
        let mut rows = self.lookup().scan(Key::shards(onode.id, range));
        Ok(rows.nth(self.policy.step_shards).transpose()?.is_some())
    }

    fn add_step(&mut self, name: Name, step: Step) {
        self.staged.sequel_mut().steps.push(Op::step(name, step));
    }

    /// Keeps a removed object as an unfinished upload, for steps or the next mount to get rid of.
    pub(super) fn hide(&mut self, name: &Name, onode: &Onode) -> Result<()> {
        let hidden = Name::Upload(self.ids.next()?, Bytes::copy_from_slice(name.bytes()));
        self.staged.set_row(self.key(&hidden)?, Some(onode.encode()));
        self.staged.usage_mut().objects += 1;
        let shards = Key::all_of(SHARDS, onode.id.0);
        self.add_step(hidden, Step::Drop { shards, then: AfterDrop::Remove });
        Ok(())
    }

    /// Starts to make a hole of `range` and to give the object its new `size`, if that takes steps.
    /// All that needs the data or new space is done here, where it can still fail.
    pub(super) fn start_cut(
        &mut self,
        name: &Name,
        onode: &mut Onode,
        range: Range<u64>,
        size: u64,
    ) -> Result<bool> {
        let Name::Visible(visible) = name else { return Ok(false) };
        if !self.policy.record_cuts || range.start >= range.end.min(onode.size) {
            return Ok(false);
        }
        let shards = round_inward(&intersection(&range, &(0..onode.size)), SHARD);
        let comes_again = || self.later.iter().any(|op| op.names().any(|other| other == visible));
        if !self.is_long(onode, &shards)? || comes_again() {
            return Ok(false);
        }
        self.punch(onode, range.start..shards.start)?;
        self.punch(onode, shards.end..range.end)?;
        self.set_size(onode, size.max(onode.size))?;
        let cut = Cut { collection: self.collection()?.id, name: visible.clone(), shards, size };
        self.staged.set_row(Key::cut(onode.id), Some(codec::encode(&cut)));
        self.staged.sequel_mut().cuts.push(StartedCut { object: onode.id, cut });
        Ok(true)
    }

    /// Does one step, and asks for the next unless it was the last.
    pub(super) fn step(&mut self, name: &Name, step: &Step) -> Result<()> {
        match step {
            &Step::Clone { copy, from } => self.clone_some(name, copy, from),
            Step::Drop { shards, then } => self.drop_some(name, shards.clone(), *then),
        }
    }

    fn clone_some(&mut self, name: &Name, copy: Id, from: u64) -> Result<()> {
        let (size, content) = self.edit(name, IfMissing::Fail, |stage, source| {
            let rest = from..source.size.next_multiple_of(SHARD);
            let next = stage.lookup().shards(source, &rest).nth(stage.policy.step_shards);
            let end = next.transpose()?.map(|shard| shard.start);
            if let Some(from) = end {
                stage.add_step(name.clone(), Step::Clone { copy, from });
            }
            Ok((source.size, stage.take(source, from..end.unwrap_or(rest.end), 0)?))
        })?;
        self.edit(&Name::Upload(copy, Bytes::new()), IfMissing::Create, |stage, copy| {
            copy.size = size;
            stage.give(copy, content, 0)
        })
    }

    fn drop_some(&mut self, name: &Name, shards: Range<Key>, then: AfterDrop) -> Result<()> {
        let rest = self.edit(name, IfMissing::Fail, |stage, onode| {
            let rest = stage.drop_first_shards(onode, shards, stage.policy.step_shards)?;
            if let (None, AfterDrop::Resize(size)) = (&rest, then) {
                stage.set_size(onode, size)?;
                stage.staged.set_row(Key::cut(onode.id), None);
            }
            Ok(rest)
        })?;
        if let Some(shards) = rest {
            self.add_step(name.clone(), Step::Drop { shards, then });
        } else if then == AfterDrop::Remove {
            self.staged.set_row(self.key(name)?, None);
            self.staged.usage_mut().objects -= 1;
        }
        Ok(())
    }
}
