//! Clones. A large object shares its extent map. A range or a small object shares units: they get a
//! share, under which their users are counted.

use std::ops::Range;

use bytes::Bytes;

use super::Stage;
use super::object::IfMissing;
use crate::counters::Counter;
use crate::format::keys::{AccountId, CollectionId, Table};
use crate::format::records::{Kin, Onode};
use crate::format::shard::{Blob, Blocks, SHARD, Shard, Slot, WINDOW, shard_starts};
use crate::format::usage::Totals;
use crate::format::{BLOCK, shard_row};
use crate::ranges::{intersection, round_inward, slice};
use crate::read::ReadPlan;
use crate::write::op::Name;
use crate::{ErrorKind, Result};

/// What a range of the source holds. All of it is taken before the target changes, since the two
/// may be one object.
#[derive(Default)]
struct Content {
    /// Shards cut down to what is shared, and already counted as its users. They are kept encoded,
    /// since there may be millions: the start of each, and its row.
    shared: Vec<(u64, Bytes)>,
    /// What cannot be shared, and where in the source it was.
    copied: Vec<(u64, Bytes)>,
    /// The parts of `copied` that could not be read.
    lost: Vec<Range<u64>>,
    /// The source's, if anything is shared.
    account: Option<AccountId>,
}

impl Stage<'_, '_> {
    pub(super) fn clone_object(&mut self, name: Name<'_>, target: Name<'_>) -> Result<()> {
        if self.key(name)? == self.key(target)? {
            return self.change(name, IfMissing::Fail, |_, _| Ok(()));
        }
        let [from, to] = [self.home(name)?, self.home(target)?];
        let (source, content, root) = self.edit(name, IfMissing::Fail, |stage, source| {
            if source.is_small() || source.stored == 0 || source.inline_data().is_some() {
                let content = stage.take(source, 0..SHARD, 0, (from.id, None))?;
                return Ok((source.clone(), content, None));
            }
            let account = stage.staged.sharing().enrol(source, from.id, None)?;
            let root = stage.share_map(source, account)?;
            stage.count(Counter::CloneSharedBytes, source.stored);
            Ok((
                source.clone(),
                Content { account: Some(account), ..Content::default() },
                Some(root),
            ))
        })?;
        self.vacate(target)?;
        self.change(target, IfMissing::Create, |stage, target| {
            target.size = source.size;
            stage.give(to.id, target, content, 0)?;
            target.kin = target.kin.map(|kin| Kin { origin: Some(source.id), root, ..kin });
            if root.is_some() {
                target.set_totals(Totals { own: 0, ..source.totals() });
            }
            if let Some(data) = source.inline_data() {
                stage.count_copy(data.len() as u64)?;
                target.set_content(source.size, Some(data.clone()));
            }
            Table::ALL
                .into_iter()
                .try_for_each(|table| stage.copy_table(&source, to, target, table))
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
        let [from, home] = [self.home(name)?.id, self.home(target)?.id];
        // An object that is put together from many others then has one account, not one for each.
        let relative =
            self.lookup().onode(&self.key(target)?).ok().flatten().and_then(|it| it.account());
        let content = self.edit(name, IfMissing::Fail, |stage, source| {
            if range.end > source.size {
                return Err(ErrorKind::PastSourceEnd { end: range.end, size: source.size }.into());
            }
            match source.inline_data() {
                Some(data) => stage.take_inline(data, intersection(&range, &(0..source.stored))),
                None => stage.take(source, range.clone(), shift, (from, relative)),
            }
        })?;
        self.change(target, IfMissing::Create, |stage, target| {
            stage.zero(target, to..to + (range.end - range.start))?;
            stage.give(home, target, content, shift)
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

    /// Takes what the device holds of `range`, which will be given `shift` bytes further on. The
    /// source is in `home`, and if it needs a family, it joins that of `relative`.
    fn take(
        &mut self,
        source: &mut Onode,
        range: Range<u64>,
        shift: i64,
        (home, relative): (CollectionId, Option<AccountId>),
    ) -> Result<Content> {
        let lines_up = |grain: u64| shift.unsigned_abs().is_multiple_of(grain);
        let unit = self.layout().unit;
        let whole_units = if lines_up(unit) { round_inward(&range, unit) } else { 0..0 };

        let mut content = Content::default();
        self.for_each_leaf(source, range.clone(), |stage, source, leaf| {
            let shard = &mut leaf.decode(stage.layout())?;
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
            let account = stage.staged.sharing().enrol(source, home, relative)?;
            match shard.is_retired {
                true => stage.lend_retired(leaf.place, shard)?,
                false => *shard = stage.lend(source, account, shard.start, shared)?,
            }
            let loan = shard.only(shared);
            stage.staged.sharing().add_user(&loan)?;
            stage.count(Counter::CloneSharedBytes, shared.bytes());
            let row = shard_row::encode(&loan).expect("blocks are shared");
            stage.spend(row.len() as u64)?;
            content.shared.push((shard.start, row));
            content.account = Some(account);
            Ok(())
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
            let (data, lost) =
                self.read_surviving(shard, Blocks::of(run), span.clone(), Blocks::default())?;
            content.lost.extend(lost.runs().map(|run| intersection(&shard.range(run), range)));
            content.copied.push((wanted.start, slice(&data, span.start, &wanted)));
        }
        Ok(())
    }

    /// Gives the space of `blocks` a share, in an object's own shard, and returns that.
    fn lend(
        &mut self,
        onode: &mut Onode,
        account: AccountId,
        start: u64,
        blocks: Blocks,
    ) -> Result<Shard> {
        let own = onode.totals().own;
        self.edit_shard(onode, start, |stage, shard| {
            stage.staged.sharing().share_out(shard, blocks, account).map(drop)
        })?;
        self.staged.sharing().add_bytes(account, own.wrapping_sub(onode.totals().own) as i64)?;
        self.lookup().shard(onode, start)
    }

    /// Puts `content` into a range of the target that is all zeros, with holes for whole units.
    fn give(
        &mut self,
        home: CollectionId,
        target: &mut Onode,
        content: Content,
        shift: i64,
    ) -> Result<()> {
        if let Some(source) = content.account {
            let sharing = self.staged.sharing();
            match target.account() {
                Some(own) => sharing.relate([own, source])?,
                None => _ = sharing.enrol(target, home, Some(source))?,
            }
        }
        if !content.shared.is_empty() {
            self.move_out(target, &(0..0))?;
        }
        for (start, row) in content.shared {
            let loan = shard_row::decode(start, &row, self.layout())?;
            let span = loan.range(loan.written.span());
            let moved = span.start.wrapping_add_signed(shift)..span.end.wrapping_add_signed(shift);
            for start in shard_starts(&moved) {
                // From a block of the loan to the same bytes' block in this shard.
                let step = (loan.start as i64 + shift - start as i64) / BLOCK as i64;
                self.edit_shard(target, start, |_, shard| {
                    adopt(shard, &loan, step as isize);
                    Ok(())
                })?;
            }
        }
        for (offset, data) in content.copied {
            self.write(target, offset.wrapping_add_signed(shift), &data)?;
        }
        content.lost.into_iter().try_for_each(|Range { start, end }| {
            self.mark_lost(target, start.wrapping_add_signed(shift)..end.wrapping_add_signed(shift))
        })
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
