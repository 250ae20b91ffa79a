//! Decides what is to be done with one shard.

use std::ops::Range;

use bytes::Bytes;

use super::report::DefragEffort;
use crate::format::keys::Key;
use crate::format::shard::{Blocks, SHARD, Shard, Slot, WINDOW};
use crate::ranges::{intersection, round_inward};
use crate::read::{DataRead, MAX_SHORT_READ};
use crate::space::Fence;
use crate::write::{Rewrite, Unshared, Writer};
use crate::{Compression, ErrorKind, Result};

/// It takes at least a dozen small writes to break a shard so often. So to join it writes no more than
/// five times what they did.
const WORTHWHILE_BREAKS: usize = 24;

#[derive(Clone, Copy)]
pub(super) enum Aim<'a> {
    /// Join and compress.
    Tidy(DefragEffort),
    /// Move all data out from behind the fence.
    Clear(&'a Fence),
}

pub(super) struct Chosen {
    pub(super) job: Option<Rewrite>,
    /// Whether it would do more if there were a long run.
    pub(super) lacks_run: bool,
}

type Packed = Vec<(Range<usize>, Compression)>;

/// The job's data is then in the cache, so that it is not waited for under the writer's lock. What
/// this reads is added to `read`.
pub(super) fn choose(
    writer: Writer<'_>,
    name: Bytes,
    from: Box<Unshared>,
    aim: Aim<'_>,
    read: &mut u64,
) -> Result<Chosen> {
    let (shard, mut reader) = (&from.shard, Reader { writer, name: &name, read });
    let fenced = match aim {
        Aim::Tidy(_) => Blocks::default(),
        Aim::Clear(fence) => from.blocks.and(shard.blocks_where(|unit| fence.holds(unit.address))),
    };
    let packed = match aim {
        Aim::Tidy(_) => worth_packing(&from, &mut reader)?,
        Aim::Clear(_) => whole_units_of_blobs(shard, fenced),
    };
    let in_packed =
        (packed.iter()).fold(Blocks::default(), |all, (run, _)| all.or(Blocks::of(run.clone())));
    let all_plain = from.blocks.without(shard.compressed()).without(in_packed);
    let breaks = breaks(shard, all_plain);
    let (mut plain, must_be_whole) = match aim {
        Aim::Tidy(DefragEffort::Thorough) if breaks > 0 => (all_plain, true),
        Aim::Tidy(_) if breaks >= WORTHWHILE_BREAKS => (all_plain, true),
        Aim::Tidy(_) => (Blocks::default(), false),
        // What is whole stays so.
        Aim::Clear(_) if breaks == 0 && !all_plain.and(fenced).is_empty() => (all_plain, true),
        Aim::Clear(_) => (all_plain.and(fenced), false),
    };
    let len = shard.slot_count(plain) as u64 * shard.unit;
    let lacks_run = must_be_whole && !writer.shared.space.pool().has_run(len)?;
    plain = if lacks_run { Blocks::default() } else { plain };
    // A unit with a hole in it cannot be in a new blob.
    plain = plain.or(fenced.and(shard.compressed()).without(in_packed));

    if !plain.is_empty() && !writer.is_in_snapshot(&from) {
        let span = shard.range(plain.span());
        for start in span.clone().step_by(MAX_SHORT_READ as usize) {
            reader.read(start..span.end.min(start + MAX_SHORT_READ))?;
        }
    }
    let job = Rewrite { name, from, plain, packed };
    Ok(Chosen { job: (!job.blocks().is_empty()).then_some(job), lacks_run })
}

/// The runs of whole units that `blocks` have in blobs, each with its blob's algorithm.
fn whole_units_of_blobs(shard: &Shard, blocks: Blocks) -> Packed {
    let runs = shard.live_blobs().flat_map(|(index, its)| {
        let whole = its.and(blocks).runs().map(|run| round_inward(&shard.range(run), shard.unit));
        let whole = whole.filter(|range| !range.is_empty());
        whole.map(move |range| (shard.blocks(&range).span(), shard.blobs[index].algorithm))
    });
    runs.collect()
}

/// How many slots with any of `blocks` do not follow the one before on the device.
fn breaks(shard: &Shard, blocks: Blocks) -> usize {
    let is_break = |pair: &&[Slot]| match **pair {
        [Slot::Plain { address: a, .. }, Slot::Plain { address: b, .. }] => a + shard.unit != b,
        _ => false,
    };
    let runs = shard.slot_runs(blocks).map(|run| &shard.slots[shard.slots_of(Blocks::of(run))]);
    runs.map(|slots| slots.windows(2).filter(is_break).count()).sum()
}

/// The runs that would take less space in one blob, or that have another algorithm than the
/// collection's. A collection without compression keeps what it has.
fn worth_packing(
    Unshared { shard, blocks, size, .. }: &Unshared,
    reader: &mut Reader<'_>,
) -> Result<Packed> {
    let (Writer { collection, policy, .. }, mut packed) = (reader.writer, Vec::new());
    let algorithm = collection.record().and_then(|it| it.compression).unwrap_or(policy.compression);
    if algorithm == Compression::None {
        return Ok(packed);
    }
    let windows = (shard.start..shard.start + SHARD).step_by(WINDOW as usize);
    for run in windows.flat_map(|at| blocks.and(shard.blocks(&(at..at + WINDOW))).runs()) {
        let range = round_inward(&intersection(&shard.range(run), &(0..*size)), shard.unit);
        let blocks = shard.blocks(&range);
        let blobs = shard.live_blobs().filter(|(_, its)| !its.and(blocks).is_empty());
        let blobs: Vec<_> = blobs.map(|(index, its)| (shard.blobs[index].algorithm, its)).collect();
        let (units, is_other) =
            (shard.units(blocks).count() as u64, blobs.iter().any(|&(its, _)| its != algorithm));
        let is_one_blob = matches!(blobs[..], [(_, its)] if blocks.without(its).is_empty());
        let mut is_gain = || -> Result<bool> {
            let room = Compression::room(blocks.bytes(), shard.unit).min((units - 1) * shard.unit);
            Ok(room > 0
                && algorithm.compress(&reader.read(range.clone())?, room as usize).is_some())
        };
        if !blocks.is_empty() && (is_other || (!is_one_blob && is_gain()?)) {
            packed.push((blocks.span(), algorithm));
        }
    }
    Ok(packed)
}

struct Reader<'a> {
    writer: Writer<'a>,
    name: &'a [u8],
    read: &'a mut u64,
}

impl Reader<'_> {
    /// Less at the object's end.
    fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        let Writer { shared, collection, .. } = self.writer;
        *self.read += range.end - range.start;
        let in_flight = collection.in_flight();
        let lookup = shared.lookup(&in_flight);
        let onode = lookup.onode(&Key::onode(lookup.collection()?.id, self.name))?;
        let onode = onode.ok_or(ErrorKind::NoSuchObject)?;
        let range = range.start.min(onode.size)..range.end.min(onode.size);
        let planned = DataRead::plan(lookup, &onode, range, collection.sequencer())?;
        drop(in_flight);
        planned.run(&shared.storage)
    }
}
