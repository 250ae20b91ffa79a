//! A summary of the freelist whose size does not depend on the store's.

use std::fmt::{self, Write};
use std::ops::Range;

use anyhow::Result;
use bluestore::{Label, Readable};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::console::text::counted;

const MAX_CELLS: u64 = 512;

#[derive(Default, Serialize)]
pub(super) struct FreeMap {
    /// The device's size. Its label and journal count as used.
    pub(super) size: u64,
    pub(super) free: u64,
    /// What BlueFS holds, which counts as used.
    pub(super) metadata: u64,
    pub(super) extents: u64,
    pub(super) largest: u64,
    /// The device is cut into cells of this many bytes; the last may be shorter.
    pub(super) cell_size: u64,
    pub(super) free_by_cell: Vec<u64>,
    /// From the allocation unit up to the largest extent.
    pub(super) by_length: Vec<Class>,
}

/// The free extents from `at_least` bytes to under twice that.
#[derive(Serialize)]
pub(super) struct Class {
    pub(super) at_least: u64,
    pub(super) extents: u64,
    pub(super) bytes: u64,
}

impl FreeMap {
    pub(super) fn of(store: &dyn Readable) -> Result<Self> {
        let Label { size, allocation_unit: unit, .. } = store.label()?;
        let cell_size = size.div_ceil(MAX_CELLS).next_power_of_two().max(unit);
        let free_by_cell = vec![0; size.div_ceil(cell_size) as usize];
        let metadata = store.statfs()?.metadata;
        let mut map = Self { size, metadata, cell_size, free_by_cell, ..Self::default() };
        for extent in store.free_extents() {
            map.add(extent?, unit);
        }
        Ok(map)
    }

    fn add(&mut self, extent: Range<u64>, unit: u64) {
        let len = extent.end - extent.start;
        self.free += len;
        self.extents += 1;
        self.largest = self.largest.max(len);
        for index in extent.start / self.cell_size..extent.end.div_ceil(self.cell_size) {
            let cell = self.cell(index);
            self.free_by_cell[index as usize] +=
                extent.end.min(cell.end) - extent.start.max(cell.start);
        }
        let class = (len / unit).ilog2() as usize;
        for missing in self.by_length.len()..=class {
            self.by_length.push(Class { at_least: unit << missing, extents: 0, bytes: 0 });
        }
        self.by_length[class].extents += 1;
        self.by_length[class].bytes += len;
    }

    fn cell(&self, index: u64) -> Range<u64> {
        index * self.cell_size..self.size.min((index + 1) * self.cell_size)
    }

    /// Each cell, and the share of it that is used.
    pub(super) fn cells(&self) -> impl Iterator<Item = (Range<u64>, f64)> {
        (0..).zip(&self.free_by_cell).map(|(index, &free)| {
            let cell = self.cell(index);
            let used = 1.0 - free as f64 / (cell.end - cell.start) as f64;
            (cell, used)
        })
    }

    pub(super) fn summary(&self) -> String {
        let [free, size, largest] = [self.free, self.size, self.largest].map(HumanBytes);
        let extents = counted(self.extents, "extent");
        let summary = format!("{free} of {size} free in {extents}; the largest is {largest}");
        match self.metadata {
            0 => summary,
            held => format!("{summary}; metadata holds {}", HumanBytes(held)),
        }
    }
}

/// The largest binary unit that is at most `bytes`: its size and name.
pub(super) fn unit_for(bytes: u64) -> (u64, &'static str) {
    let power = bytes.max(1).ilog(1024);
    (1024u64.pow(power), ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize])
}

/// A power of two, as in `64 KiB`.
pub(super) fn round_size(bytes: u64) -> String {
    let (unit, name) = unit_for(bytes);
    format!("{} {name}", bytes / unit)
}

const COLUMNS: usize = 64;
const BAR_WIDTH: f64 = 32.0;

/// The picture of free space, in characters.
pub(super) fn draw(out: &mut dyn Write, map: &FreeMap) -> fmt::Result {
    writeln!(out, "{}\n", map.summary())?;
    writeln!(out, "{:>12}  one character is {}", "offset", round_size(map.cell_size))?;
    for row in map.cells().collect::<Vec<_>>().chunks(COLUMNS) {
        let shades: String = row.iter().map(|&(_, used)| shade(used)).collect();
        writeln!(out, "{:>12}  {shades}", HumanBytes(row[0].0.start).to_string())?;
    }
    writeln!(out, "{:>12}  · free   ░ under 1/3 used   ▒ under 2/3   ▓ more   █ full", "")?;

    writeln!(out, "\n{:>12}  {:>9}  {:>11}", "length from", "extents", "free")?;
    for class in map.by_length.iter().filter(|class| class.extents > 0) {
        let bar = "█".repeat((class.bytes as f64 / map.free as f64 * BAR_WIDTH).ceil() as usize);
        let (length, free) = (round_size(class.at_least), HumanBytes(class.bytes).to_string());
        writeln!(out, "{length:>12}  {:>9}  {free:>11}  {bar}", class.extents)?;
    }
    Ok(())
}

fn shade(used: f64) -> char {
    match used {
        0.0 => '·',
        1.0 => '█',
        _ => ['░', '▒', '▓'][((used * 3.0) as usize).min(2)],
    }
}
