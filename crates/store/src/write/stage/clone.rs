//! Clones. Space is shared by giving it a [`ShareId`], under which its users are counted.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::object::IfMissing;
use crate::counters::Counter;
use crate::format::keys::{Id, ShareId, Table};
use crate::format::records::Onode;
use crate::format::shard::{Blob, Blocks, SHARD, Shard, Slot, WINDOW, shard_starts};
use crate::format::{BLOCK, shard_row};
use crate::ranges::{intersection, round_inward, slice};
use crate::read::ReadPlan;
use crate::write::op::Name;
use crate::{ErrorKind, Result};

/// What a range of the source holds. All of it is taken before the target changes, since the two
/// may be one object.
#[derive(Default)]
pub(super) struct Content {
    /// Shards cut down to what is shared, and already counted as its users. They are kept encoded,
    /// since there may be millions: the start of each, and its row.
    shared: Vec<(u64, Bytes)>,
    /// What cannot be shared, and where in the source it was.
    copied: Vec<(u64, Bytes)>,
}

impl Stage<'_, '_> {
    pub(super) fn clone_object(&mut self, name: Name<'_>, target: Name<'_>) -> Result<()> {
        if self.key(name)? == self.key(target)? {
            return self.change(name, IfMissing::Fail, |_, _| Ok(()));
        }
        let taken = self.edit(name, IfMissing::Fail, |stage, source| {
            let all = 0..source.size.next_multiple_of(SHARD);
            // Steps copy the object as it is before the transaction.
            if stage.is_long(source, &all)? && !stage.earlier.iter().any(|op| op.changes(name)) {
                stage.staged.remaining_mut().wanted_copy = Some(stage.earlier.len());
                return Ok(None);
            }
            Ok(Some((source.clone(), stage.take(source, all, 0)?)))
        })?;
        let Some((source, content)) = taken else { return Ok(()) };
        self.remove(target)?;
        self.change(target, IfMissing::Create, |stage, target| {
            target.size = source.size;
            stage.give(target, content, 0)?;
            if let Some(data) = source.inline_data() {
                stage.count_copy(data.len() as u64)?;
                stage.set_content(target, source.size, Some(data.clone()));
            }
            Table::ALL.into_iter().try_for_each(|table| stage.copy_table(&source, target, table))
        })
    }

    /// Ends a clone whose data steps have given to the hidden object `copy`.
    pub(super) fn name_copy(&mut self, name: Name<'_>, target: Name<'_>, copy: Id) -> Result<()> {
        let source = self.edit(name, IfMissing::Fail, |_, source| Ok(source.clone()))?;
        self.rename(Name::hidden(copy, &[]), target)?;
        self.change(target, IfMissing::Fail, |stage, target| {
            Table::ALL.into_iter().try_for_each(|table| stage.copy_table(&source, target, table))
        })
    }

    pub(super) fn clone_range(
        &mut self,
        name: Name<'_>,
        range: Range<u64>,
        target: Name<'_>,
        to: u64,
    ) -> Result<()> {
        let shift = to.wrapping_sub(range.start) as i64;
        let content = self.edit(name, IfMissing::Fail, |stage, source| {
            if range.end > source.size {
                return Err(ErrorKind::PastSourceEnd { end: range.end, size: source.size }.into());
            }
            match source.inline_data() {
                Some(data) => stage.take_inline(data, intersection(&range, &(0..source.stored))),
                None => stage.take(source, range.clone(), shift),
            }
        })?;
        self.change(target, IfMissing::Create, |stage, target| {
            stage.zero(target, to..to + (range.end - range.start))?;
            stage.give(target, content, shift)
        })
    }

    /// Takes `wanted`, a part of the block that starts with `data`. It has no space to share.
    fn take_inline(&self, data: &Bytes, wanted: Range<u64>) -> Result<Content> {
        self.count_copy(wanted.end - wanted.start)?;
        let start = wanted.start;
        let copy = ReadPlan::inline(data, wanted).run(self.below.storage())?;
        Ok(Content { copied: vec![(start, copy)], ..Content::default() })
    }

    fn count_copy(&self, bytes: u64) -> Result<()> {
        self.spend(bytes)?;
        self.count(Counter::CloneCopiedBytes, bytes);
        Ok(())
    }

    /// Takes what the device holds of `range`, which will be given `shift` bytes further on.
    pub(super) fn take(
        &mut self,
        source: &mut Onode,
        range: Range<u64>,
        shift: i64,
    ) -> Result<Content> {
        let lines_up = |grain: u64| shift.unsigned_abs().is_multiple_of(grain);
        let unit = self.layout().unit;
        let whole_units = if lines_up(unit) { round_inward(&range, unit) } else { 0..0 };

        let mut content = Content::default();
        self.for_each_shard(source, range.clone(), |stage, source, shard| {
            let mut shared = shard.written.and(shard.blocks(&whole_units));
            for (_, blocks) in shard.live_blobs() {
                // A part of a blob would keep all of it alive.
                if !lines_up(WINDOW) || !blocks.without(shared).is_empty() {
                    shared = shared.without(blocks);
                }
            }
            let copied = shard.written.and(shard.blocks(&range)).without(shared);
            stage.copy_out(shard, copied, &range, &mut content)?;
            if shared.is_empty() {
                return Ok(());
            }
            stage.edit_shard(source, shard, |stage, shard| {
                let row =
                    shard_row::encode(&stage.lend(shard, shared)?).expect("blocks are shared");
                stage.spend(row.len() as u64)?;
                content.shared.push((shard.start, row));
                Ok(())
            })
        })?;
        Ok(content)
    }

    fn copy_out(
        &self,
        shard: &Shard,
        blocks: Blocks,
        range: &Range<u64>,
        content: &mut Content,
    ) -> Result<()> {
        for run in blocks.runs() {
            let span = shard.range(run.clone());
            let wanted = intersection(&span, range);
            self.count_copy(wanted.end - wanted.start)?;
            let data = self.read(shard, Blocks::of(run), span.clone())?;
            content.copied.push((wanted.start, slice(&data, span.start, &wanted)));
        }
        Ok(())
    }

    /// Marks the space of `blocks` as shared, and returns a shard of only that as its new user.
    fn lend(&mut self, shard: &mut Shard, blocks: Blocks) -> Result<Shard> {
        let fresh = ShareId(self.new_id()?);
        let lent: Vec<usize> = (shard.slots_of(blocks))
            .filter(|&slot| !blocks.and(shard.blocks_of(slot..slot + 1)).is_empty())
            .collect();
        let mut blobs: Vec<_> = shard.live_blobs().collect();
        blobs.retain(|(_, from_blob)| !from_blob.and(blocks).is_empty());

        // The shard itself becomes the first counted user of what was its own.
        let mut users = Vec::new();
        let mut share_out = |share: &mut Option<ShareId>, addresses: &[u64]| {
            if share.is_none() {
                addresses.iter().for_each(|&address| self.add_user(address, fresh));
            }
            let share = *share.get_or_insert(fresh);
            users.extend(addresses.iter().map(|&address| (address, share)));
        };
        for &slot in &lent {
            if let Slot::Plain { address, share } = &mut shard.slots[slot] {
                share_out(share, &[*address]);
            }
        }
        for (index, _) in blobs {
            let Blob { share, addresses, .. } = &mut shard.blobs[index];
            share_out(share, addresses);
        }
        users.into_iter().for_each(|(address, share)| self.add_user(address, share));
        self.count(Counter::CloneSharedBytes, blocks.bytes());

        let mut loan = Shard { written: blocks, slots: [Slot::Hole; _], ..shard.clone() };
        lent.into_iter().for_each(|slot| loan.slots[slot] = shard.slots[slot]);
        Ok(loan)
    }

    fn add_user(&mut self, address: u64, share: ShareId) {
        self.staged.add_user(address..address + self.layout().unit, share);
    }

    /// Puts `content` into a range of the target that is all zeros, with holes for whole units.
    pub(super) fn give(&mut self, target: &mut Onode, content: Content, shift: i64) -> Result<()> {
        if !content.shared.is_empty() {
            self.move_out(target, &(0..0))?;
        }
        for (start, row) in content.shared {
            let loan = shard_row::decode(start, &row, self.layout())?;
            let span = loan.range(loan.written.span());
            let moved = span.start.wrapping_add_signed(shift)..span.end.wrapping_add_signed(shift);
            for start in shard_starts(&moved) {
                let mut shard = self.lookup().shard(target, start)?;
                // From a block of the loan to the same bytes' block in this shard.
                let step = (loan.start as i64 + shift - start as i64) / BLOCK as i64;
                self.edit_shard(target, &mut shard, |_, shard| {
                    adopt(shard, &loan, step as isize);
                    Ok(())
                })?;
            }
        }
        for (offset, data) in content.copied {
            self.write(target, offset.wrapping_add_signed(shift), &data)?;
        }
        Ok(())
    }
}

/// Enters into `shard` those of the loan's blocks that fall in it when moved by `step`.
fn adopt(shard: &mut Shard, loan: &Shard, step: isize) {
    let moved = |block: usize| block.wrapping_add_signed(step);
    let first_blob = shard.blobs.len();
    let mut blobs = Vec::new();
    for (from, to) in loan.written.iter().map(|from| (from, moved(from))) {
        if to >= shard.checksums.len() {
            continue;
        }
        shard.written = shard.written.or(Blocks::of(to..to + 1));
        shard.checksums[to] = loan.checksums[from];
        shard.slots[shard.slot_of(to)] = match loan.slots[loan.slot_of(from)] {
            Slot::Compressed(index) => {
                let nth = blobs.iter().position(|&known| known == index).unwrap_or_else(|| {
                    let blob = &loan.blobs[index];
                    let blocks = moved(blob.blocks.start)..moved(blob.blocks.end);
                    shard.blobs.push(Blob { blocks, ..blob.clone() });
                    blobs.push(index);
                    blobs.len() - 1
                });
                Slot::Compressed(first_blob + nth)
            }
            plain => plain,
        };
    }
}
