//! Operations on more of an extent map than one transaction should hold.
//!
//! Such an operation does a little here, and asks for [`Step`]s. [`long`](crate::write::long) says
//! how they add up to one atomic change.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::object::IfMissing;
use crate::format::keys::{Id, Key, SHARDS};
use crate::format::records::{Cut, Onode};
use crate::format::shard::SHARD;
use crate::format::{BLOCK, codec};
use crate::ranges::{intersection, round_inward};
use crate::write::op::{Name, Place};
use crate::write::staged::Staged;
use crate::write::step::{AfterDrop, Step, Work};
use crate::{ErrorKind, Result};

impl<'a> Stage<'a, '_> {
    /// Whether `range`, which starts where a shard does, has more shards than one step takes.
    pub(super) fn is_long(&self, onode: &Onode, range: &Range<u64>) -> Result<bool> {
        let most = (range.end - range.start).div_ceil(SHARD).min(onode.stored.div_ceil(BLOCK));
        if most <= self.writer.policy.step_shards as u64 {
            return Ok(false);
        }
        let mut rows = self.lookup().scan(Key::shards(onode.id, range));
        Ok(rows.nth(self.writer.policy.step_shards).transpose()?.is_some())
    }

    fn add_step(&mut self, name: Name<'_>, work: Work) {
        self.staged.remaining_mut().steps.push(Step::new(name, work));
    }

    /// Keeps a removed object as an unfinished upload, for steps or the next mount to get rid of.
    pub(super) fn hide(&mut self, name: Name<'_>, onode: &Onode) -> Result<()> {
        let hidden = Name::hidden(self.new_id()?, name.bytes);
        self.staged.set_row(self.key(hidden)?, Some(onode.encode()));
        self.staged.usage_mut().objects += 1;
        let shards = Key::all_of(SHARDS, onode.id.0);
        self.add_step(hidden, Work::Drop { shards, then: AfterDrop::Remove });
        Ok(())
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
        let name = Bytes::copy_from_slice(name.bytes);
        let cut = Cut { collection: self.collection()?.id, name, shards, size };
        self.staged.set_row(Key::cut(onode.id), Some(codec::encode(&cut)));
        self.staged.remaining_mut().cuts.push(Step::of_cut(onode.id, &cut));
        Ok(true)
    }

    /// Does one step, and asks for the next unless it was the last.
    pub(in crate::write) fn run_step(mut self, step: &Step) -> Result<Staged<'a>> {
        let name = step.object();
        let done = match &step.work {
            &Work::Clone { copy, from } => self.clone_some(name, copy, from),
            Work::Drop { shards, then } => self.drop_some(name, shards.clone(), *then),
            Work::Remove if self.remove(name)? => Ok(()),
            Work::Remove => Err(ErrorKind::NoSuchObject.into()),
        };
        done.map(|()| self.staged).map_err(|error| step.blame(error))
    }

    fn clone_some(&mut self, name: Name<'_>, copy: Id, from: u64) -> Result<()> {
        let (size, content) = self.edit(name, IfMissing::Fail, |stage, source| {
            let rest = from..source.size.next_multiple_of(SHARD);
            let next = stage.lookup().shards(source, &rest).nth(stage.writer.policy.step_shards);
            let end = next.transpose()?.map(|shard| shard.start);
            if let Some(from) = end {
                stage.add_step(name, Work::Clone { copy, from });
            }
            Ok((source.size, stage.take(source, from..end.unwrap_or(rest.end), 0)?))
        })?;
        self.edit(Name::hidden(copy, &[]), IfMissing::Create, |stage, copy| {
            copy.size = size;
            stage.give(copy, content, 0)
        })
    }

    fn drop_some(&mut self, name: Name<'_>, shards: Range<Key>, then: AfterDrop) -> Result<()> {
        let rest = self.edit(name, IfMissing::Fail, |stage, onode| {
            let rest = stage.drop_first_shards(onode, shards, stage.writer.policy.step_shards)?;
            if let (None, AfterDrop::Resize(size)) = (&rest, then) {
                stage.set_size(onode, size)?;
                stage.staged.set_row(Key::cut(onode.id), None);
            }
            Ok(rest)
        })?;
        if let Some(shards) = rest {
            self.add_step(name, Work::Drop { shards, then });
        } else if then == AfterDrop::Remove {
            self.staged.set_row(self.key(name)?, None);
            self.staged.usage_mut().objects -= 1;
        }
        Ok(())
    }
}
