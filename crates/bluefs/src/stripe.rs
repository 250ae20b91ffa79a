//! How a file lies on the devices: as *stripes*, each of some rows of data and a row of parity.
//!
//! ```text
//! | row 0 | row 1 | ... | row 15 | parity |      a column is one block of each row
//! ```
//!
//! A parity block is the XOR of its column, so with a single row it is a copy. A stripe is allocated
//! at once and in the order of addresses, and the blocks of a column are at least [`apart`] from
//! each other in that order. They are then at least as far apart on the device, however scattered
//! the space is.

use std::ops::Range;

use crate::error::{Damage, ensure};
use crate::extent::{BLOCK, Extent, Layout, round_down};
use crate::format::sector::{BLOCK_PAYLOAD, FileKey};
use crate::format::shape::{MAX_DATA, Shape, apart, full_stripe};

/// The whole units that hold `len` of a file's bytes.
pub(crate) fn blocks_for(len: u64, unit: u64) -> u64 {
    (len.div_ceil(BLOCK_PAYLOAD) * BLOCK).next_multiple_of(unit)
}

/// How a file survives the loss of any one run of 64 KiB of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    /// It is written twice. This suits a file that is synced again and again.
    Mirror,
    /// It takes 68 KiB more for each MiB or part of one, and never more than a mirror. This suits a
    /// file that is synced only at its end: if it grows after a sync, its last MiB has no redundancy
    /// from a power cut to the next mount.
    Parity,
}

impl Redundancy {
    /// Stripes for `len` bytes of blocks, which are whole units, and for up to `ahead` more.
    pub(crate) fn shapes(self, len: u64, ahead: u64, unit: u64) -> Vec<Shape> {
        let (row, full) = (apart(unit), full_stripe(unit));
        let shape = |start: u64| {
            let (least, most) = (full.min(len - start), full.min(len - start + ahead));
            match self {
                Self::Parity if most >= row => {
                    let data = round_down(most, row).max(least.next_multiple_of(row));
                    Shape { data, parity: row }
                }
                _ => Shape { data: round_down(most, unit), parity: round_down(most, unit) },
            }
        };
        (0..len).step_by(full as usize).map(shape).collect()
    }

    /// The most space that a closed file of `len` bytes takes, if space was not short meanwhile.
    pub fn space_for(self, len: u64, unit: u64) -> u64 {
        self.cost(blocks_for(len, unit), unit)
    }

    /// The space that [`shapes`](Self::shapes) takes with nothing ahead.
    pub(crate) fn cost(self, len: u64, unit: u64) -> u64 {
        self.shapes(len, 0, unit).iter().map(|shape| shape.bytes()).sum()
    }
}

#[derive(Debug)]
pub(crate) struct Stripe {
    /// The number in the file of its first block.
    pub(crate) first: u64,
    pub(crate) shape: Shape,
    /// The data, and then the parity.
    pub(crate) layout: Layout,
}

impl Stripe {
    /// The part of the stripe's data that holds any of the file's `blocks`, in bytes.
    pub(crate) fn part_of(&self, blocks: &Range<u64>) -> Range<u64> {
        let position = |block: u64| (block.saturating_sub(self.first) * BLOCK).min(self.shape.data);
        position(blocks.start)..position(blocks.end)
    }
}

/// Consecutive stripes of one shape.
#[derive(Clone, Copy, Debug)]
struct Run {
    shape: Shape,
    count: u64,
    /// The data in the stripes before.
    data_start: u64,
    /// Its position in the file's layout.
    start: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct FileMap {
    /// All its stripes, end to end.
    pub(crate) layout: Layout,
    /// A file of format 1 has none. Its layout holds just its bytes, with no checksums or parity.
    pub(crate) key: Option<FileKey>,
    runs: Vec<Run>,
    /// It has been trimmed, and none of its blocks will be written again.
    pub(crate) is_closed: bool,
}

impl FileMap {
    pub(crate) fn with_key(key: FileKey) -> Self {
        Self { key: Some(key), ..Self::default() }
    }

    /// How many of the file's bytes a block holds.
    pub(crate) fn payload(&self) -> u64 {
        if self.key.is_some() { BLOCK_PAYLOAD } else { BLOCK }
    }

    /// The blocks that hold the file's bytes at `range`.
    pub(crate) fn blocks(&self, range: &Range<u64>) -> Range<u64> {
        range.start / self.payload()..range.end.div_ceil(self.payload())
    }

    /// How long the file can get.
    pub(crate) fn capacity(&self) -> u64 {
        let data = if self.key.is_some() { self.ends().0 } else { self.layout.bytes() };
        data / BLOCK * self.payload()
    }

    /// Each shape in turn, and how many stripes have it.
    pub(crate) fn runs(&self) -> impl ExactSizeIterator<Item = (Shape, u64)> {
        self.runs.iter().map(|run| (run.shape, run.count))
    }

    /// Where the last stripe ends: in the data, and in the layout.
    fn ends(&self) -> (u64, u64) {
        self.runs.last().map_or((0, 0), |&Run { shape, count, data_start, start }| {
            (data_start + count * shape.data, start + count * shape.bytes())
        })
    }

    /// Makes stripes of the next bytes of the layout.
    pub(crate) fn push_stripes(&mut self, shape: Shape, count: u64) -> Result<(), Damage> {
        let (data_start, start) = self.ends();
        let room = (self.layout.bytes() - start) / shape.bytes();
        ensure(self.key.is_some() && (1..=room).contains(&count))?;
        match self.runs.last_mut() {
            Some(last) if last.shape == shape => last.count += count,
            _ => self.runs.push(Run { shape, count, data_start, start }),
        }
        Ok(())
    }

    /// The stripes that hold `blocks`, which must be within the capacity.
    pub(crate) fn stripes(&self, mut blocks: Range<u64>) -> impl Iterator<Item = Stripe> {
        std::iter::from_fn(move || {
            let Run { shape, data_start, start, .. } = self.run_from(blocks.next()?);
            let layout = self.layout.map(start..start + shape.bytes()).into_iter().collect();
            blocks.start = (data_start + shape.data) / BLOCK;
            Some(Stripe { first: data_start / BLOCK, shape, layout })
        })
    }

    /// The stripe that holds `block`, with the count of those before it in its run.
    fn run_from(&self, block: u64) -> Run {
        let position = block * BLOCK;
        let run = match self.runs.partition_point(|run| run.data_start <= position) {
            0 => Run {
                shape: Shape { data: MAX_DATA, parity: 0 },
                count: 0,
                data_start: 0,
                start: 0,
            },
            after => self.runs[after - 1],
        };
        let (shape, count) = (run.shape, (position - run.data_start) / run.shape.data);
        let data_start = run.data_start + count * shape.data;
        Run { shape, count, data_start, start: run.start + count * shape.bytes() }
    }

    /// Closes a file of `len` bytes, and returns the units that it does not need.
    pub(crate) fn trim(&mut self, len: u64, unit: u64) -> Vec<Extent> {
        self.is_closed = true;
        let needed = (self.blocks(&(0..len)).end * BLOCK).next_multiple_of(unit);
        if self.key.is_none() || needed == 0 {
            self.runs.clear();
            return self.layout.truncate(needed);
        }
        let last = self.run_from(needed / BLOCK - 1);
        self.runs.retain(|run| run.data_start < last.data_start);
        if let Some(run) = self.runs.last_mut().filter(|_| last.count > 0) {
            run.count = last.count;
        }
        let data = needed - last.data_start;
        let kept = Shape { data, parity: last.shape.parity.min(data) };
        let parity = last.shape.data..last.shape.data + kept.parity;
        let rest: Layout = self.layout.truncate(last.start).into_iter().collect();
        for extent in [rest.map(0..data), rest.map(parity.clone())].concat() {
            self.layout.push(extent);
        }
        self.push_stripes(kept, 1).expect("the layout ends with this stripe");
        [rest.map(data..parity.start), rest.map(parity.end..u64::MAX)].concat()
    }
}
