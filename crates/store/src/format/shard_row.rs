//! The row of a shard, packed by hand since every read and write goes through it.
//!
//! ```text
//! version, u8    written blocks, u64
//! count of blobs, u8; for each:
//!     algorithm, first block, count of blocks, u8 each    length, v    share or 0, v
//!     the number of each unit that holds it, v    the CRC32C of each block that holds it, u32
//! runs of slots, up to the last with a written block; each a byte, kind << 6 | (slots - 1), and:
//!     kind 0, hole: nothing          kind 2, shared: first unit's number, v; share, v
//!     kind 1, plain: first unit's number, v          kind 3, compressed: blob, u8
//! the CRC32C of each written block of a plain or shared slot, u32
//! ```
//!
//! Fixed numbers are little-endian, and `v` is LEB128. A unit's number is its address over the
//! allocation unit.
//!
//! A small read or write [decodes only](decode_part) the runs that it touches. The others go back
//! into the new row as the bytes that they are.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::BLOCK;
use super::keys::{Id, ShareId};
use super::layout::Layout;
use super::shard::{Blob, Blocks, Rest, SHARD, SHARD_BLOCKS, Shard, Slot, WINDOW};
use crate::{Compression, Limit, Record, Result};

const VERSION: u8 = 1;

const HOLE: u8 = 0;
const PLAIN: u8 = 1;
const SHARED: u8 = 2;
const COMPRESSED: u8 = 3;

/// Where the shard starts whose key ends in `suffix`.
pub(crate) fn start_from_key(suffix: &[u8]) -> Result<u64> {
    let start = suffix.try_into().ok().map(u64::from_be_bytes);
    let sound = |start: &u64| start.is_multiple_of(SHARD) && *start < Limit::ObjectSize.bytes();
    Ok(start.filter(sound).ok_or(Record::ExtentMap)?)
}

/// `None` for a shard of holes, which has no row.
pub(crate) fn encode(shard: &Shard) -> Option<Bytes> {
    let (rest, written) = (&shard.rest, shard.written.or(shard.rest.written));
    if written.is_empty() {
        return None;
    }
    let [runs, sums] = [&rest.runs, &rest.checksums].map(|it| it.clone().map(|at| &rest.row[at]));
    let shift = shard.unit.trailing_zeros();
    let mut out = Vec::with_capacity(1000);
    out.push(VERSION);
    out.put_u64_le(written.0);

    let live: Vec<usize> = shard.live_blobs().map(|(index, _)| index).collect();
    out.put_u8(live.len() as u8);
    for blob in live.iter().map(|&index| &shard.blobs[index]) {
        out.put_slice(&[blob.algorithm as u8, blob.blocks.start as u8, blob.blocks.len() as u8]);
        put_varint(&mut out, blob.len);
        put_varint(&mut out, blob.share.map_or(0, |share| share.0.0.get()));
        blob.addresses.iter().for_each(|address| put_varint(&mut out, address >> shift));
        blob.checksums.iter().for_each(|&checksum| out.put_u32_le(checksum));
    }

    out.put_slice(runs[0]);
    let end = if runs[1].is_empty() { shard.used_slots().len() } else { rest.decoded.end };
    for run in shard.slots[rest.decoded.start.min(end)..end]
        .chunk_by(|&a, &b| advanced(a, shard.unit) == b)
    {
        let head = |kind: u8| kind << 6 | (run.len() - 1) as u8;
        match run[0] {
            Slot::Hole => out.push(head(HOLE)),
            Slot::Plain { address, share } => {
                out.push(head(if share.is_some() { SHARED } else { PLAIN }));
                put_varint(&mut out, address >> shift);
                share.inspect(|share| put_varint(&mut out, share.0.0.get()));
            }
            Slot::Compressed(index) => {
                let saved_as = live.binary_search(&index).expect("a slot's blob is live");
                out.put_slice(&[head(COMPRESSED), saved_as as u8]);
            }
        }
    }
    out.put_slice(runs[1]);

    out.put_slice(sums[0]);
    let checksums = shard.checksums.map(u32::to_le_bytes);
    for run in shard.written.without(shard.compressed()).runs() {
        out.put_slice(checksums[run].as_flattened());
    }
    out.put_slice(sums[1]);
    // A copy of the exact size, since a clone may hold millions.
    Some(Bytes::copy_from_slice(&out))
}

/// The slot that continues a run, `bytes` after `slot`.
fn advanced(slot: Slot, bytes: u64) -> Slot {
    match slot {
        Slot::Plain { address, share } => Slot::Plain { address: address + bytes, share },
        other => other,
    }
}

pub(crate) fn decode(start: u64, row: &[u8], layout: &Layout) -> Result<Shard> {
    let mut shard = Shard::empty(start, layout.unit);
    decode_into(&mut shard, row, 0..SHARD_BLOCKS, layout).ok_or(Record::ExtentMap)?;
    Ok(shard)
}

/// Fills an empty shard with at least the object's bytes `wanted`. The caller may then write within
/// those, and [`encode`] it. It must make no holes. Damage in the other runs goes unnoticed.
pub(crate) fn decode_part(
    shard: &mut Shard,
    row: Bytes,
    wanted: &Range<u64>,
    layout: &Layout,
) -> Result<()> {
    decode_into(shard, &row, shard.slots_in(wanted), layout).ok_or(Record::ExtentMap)?;
    shard.rest.row = row;
    Ok(())
}

fn decode_into(shard: &mut Shard, all: &[u8], wanted: Range<usize>, layout: &Layout) -> Option<()> {
    let (row, place) = (&mut &*all, |left: &[u8]| all.len() - left.len());
    require(row.try_get_u8().ok()? == VERSION)?;
    shard.written = Blocks(row.try_get_u64_le().ok()?);
    for _ in 0..row.try_get_u8().ok()? {
        shard.blobs.push(decode_blob(row, layout)?);
    }

    // Whether a blob is live depends on all its slots.
    let wanted = if shard.blobs.is_empty() { wanted } else { 0..SHARD_BLOCKS };
    let (mut next, used, runs_start) = (0, shard.used_slots().len(), place(row));
    // A neighbour on each side is decoded too, since a write may continue its run.
    while next < used && next + run_len(*row.first()?) < wanted.start {
        next += skip_run(row)?;
    }
    let (first, before_end) = (next, place(row));
    while next < used && next <= wanted.end {
        next = decode_run(shard, row, next..used, layout)?;
    }
    require(next <= used)?;

    let sides = [0..first, next..used].map(|slots| shard.written.and(shard.blocks_of(slots)));
    let skipped = sides[0].or(sides[1]);
    shard.written = shard.written.without(skipped);
    let plain = shard.written.without(shard.compressed());
    let [before, own, after] = [sides[0], plain, sides[1]].map(|it| it.0.count_ones() as usize * 4);
    let after_runs = place(row)..place(row) + row.len().checked_sub(before + own + after)?;
    require(after_runs.is_empty() == (next == used))?;

    let sums = after_runs.end;
    let mut stored = all[sums + before..].as_chunks().0.iter();
    for run in plain.runs() {
        for (checksum, bytes) in shard.checksums[run].iter_mut().zip(&mut stored) {
            *checksum = u32::from_le_bytes(*bytes);
        }
    }
    if first > 0 || next < used {
        shard.rest = Rest {
            row: Bytes::new(),
            written: skipped,
            decoded: first..next,
            runs: [runs_start..before_end, after_runs],
            checksums: [sums..sums + before, all.len() - after..all.len()],
        };
    }
    require(used > 0 && shard.live_blobs().count() == shard.blobs.len())
}

fn run_len(head: u8) -> usize {
    usize::from(head & 63) + 1
}

/// Returns how many slots the run has. It is of a shard without blobs.
#[inline(always)]
fn skip_run(row: &mut &[u8]) -> Option<usize> {
    let head = *row.split_off_first()?;
    // Each other kind has as many numbers as its value says.
    require(head >> 6 != COMPRESSED)?;
    for _ in 0..head >> 6 {
        while *row.split_off_first()? >= 0x80 {}
    }
    Some(run_len(head))
}

/// Fills the first of the slots that are `left`, and returns the one after the run.
#[inline(always)]
fn decode_run(
    shard: &mut Shard,
    row: &mut &[u8],
    left: Range<usize>,
    layout: &Layout,
) -> Option<usize> {
    let head = row.try_get_u8().ok()?;
    let run = left.start..left.start + run_len(head);
    require(run.end <= left.end)?;
    let first = match head >> 6 {
        HOLE => Slot::Hole,
        COMPRESSED => {
            let index = usize::from(row.try_get_u8().ok()?);
            let covered = Blocks::of(shard.blobs.get(index)?.blocks.clone());
            require(shard.blocks_of(run.clone()).without(covered).is_empty())?;
            Slot::Compressed(index)
        }
        kind => {
            let address = layout.extent(get_varint(row)?, run.len() as u64)?.start;
            let share = if kind == SHARED { Some(get_share(row)??) } else { None };
            Slot::Plain { address, share }
        }
    };
    let (per_slot, one_slot) = (shard.blocks_per_slot(), shard.blocks_of(0..1));
    for (nth, slot) in run.clone().enumerate() {
        let unwritten = (shard.written.0 >> (slot * per_slot)) & one_slot.0 == 0;
        require(unwritten == (head >> 6 == HOLE))?;
        shard.slots[slot] = advanced(first, nth as u64 * layout.unit);
    }
    Some(run.end)
}

fn decode_blob(row: &mut &[u8], layout: &Layout) -> Option<Blob> {
    let &[algorithm, first, count] = row.split_off(..3)? else { return None };
    let algorithm = *Compression::ALL.get(usize::from(algorithm)).filter(|_| algorithm > 0)?;
    let blocks = usize::from(first)..usize::from(first) + usize::from(count);
    let len = get_varint(row)?;
    require(len > 0 && len < blocks.len() as u64 * BLOCK && blocks.end <= SHARD_BLOCKS)?;
    let window = |block: usize| block as u64 * BLOCK / WINDOW;
    require(window(blocks.start) == window(blocks.end - 1))?;

    let share = get_share(row)?;
    let addresses =
        (0..len.div_ceil(layout.unit)).map(|_| Some(layout.extent(get_varint(row)?, 1)?.start));
    let addresses = addresses.collect::<Option<_>>()?;
    let checksums = (0..len.div_ceil(BLOCK)).map(|_| row.try_get_u32_le().ok());
    Some(Blob {
        blocks,
        algorithm,
        len,
        addresses,
        checksums: checksums.collect::<Option<_>>()?,
        share,
    })
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn get_share(row: &mut &[u8]) -> Option<Option<ShareId>> {
    match get_varint(row)? {
        0 => Some(None),
        id => Some(Some(ShareId(Id::new(id)?))),
    }
}

#[inline(always)]
fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// At most nine bytes: nothing that a shard holds needs the 64th bit.
#[inline(always)]
fn get_varint(row: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..63).step_by(7) {
        let &byte = row.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
