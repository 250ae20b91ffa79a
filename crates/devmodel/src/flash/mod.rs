//! An SSD's flash translation layer.

mod formula;
mod options;
mod victims;

use std::fmt;
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::{BlockDevice, DeviceKind, Request, Tag};

pub use self::formula::greedy_amplification;
pub use self::options::{Cleaning, FlashOptions, Streams};
use self::victims::Victims;
use crate::model::{BadOptions, Model, Modelled, require};

/// What an SSD has done, in whole pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlashStats {
    /// What it wrote because it was asked to.
    pub bytes_written: u64,
    /// What it wrote to clean blocks.
    pub bytes_copied: u64,
    /// What discards have made invalid.
    pub bytes_discarded: u64,
    /// Blocks that it erased.
    pub erases: u64,
}

impl FlashStats {
    /// All that it wrote, for each byte that it was asked to. That is 1 before the first write.
    pub fn amplification(&self) -> f64 {
        1.0 + self.bytes_copied as f64 / self.bytes_written.max(1) as f64
    }

    /// What has been added since the counts were `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            bytes_written: self.bytes_written - earlier.bytes_written,
            bytes_copied: self.bytes_copied - earlier.bytes_copied,
            bytes_discarded: self.bytes_discarded - earlier.bytes_discarded,
            erases: self.erases - earlier.erases,
        }
    }
}

/// An SSD that maps each page on its own.
///
/// Flash is written in *pages*, and a page can be written again only after its whole *block* has been
/// erased. So each write goes to the next page of an open block, and the old page becomes invalid. When
/// erased blocks run out, the SSD *cleans* one: it copies the valid pages to another, and erases it.
/// The copies from all streams share an open block, as in FDP's "initially isolated" handles.
///
/// It starts empty. It takes 8 bytes of memory for each page that is used, which is 2 GiB for a full
/// TiB of 4 KiB pages.
pub struct Flash {
    options: FlashOptions,
    pages_per_block: usize,
    physical_of: Map,
    logical_of: Map,
    /// How many pages of each block are valid.
    valid: Vec<usize>,
    erased: Vec<usize>,
    /// The pages that are left in the open block of each stream, and last in that for copies.
    open: Vec<Range<usize>>,
    victims: Victims,
    stats: FlashStats,
}

/// From page to page. It starts as zeros, which take no memory until they are touched.
struct Map(Vec<Option<NonZeroU32>>);

impl Map {
    fn set(&mut self, from: usize, to: usize) {
        self.0[from] = NonZeroU32::new(to as u32 + 1);
    }

    fn take(&mut self, from: usize) -> Option<usize> {
        let to = self.0[from]?;
        self.0[from] = None;
        Some(to.get() as usize - 1)
    }
}

impl Flash {
    /// An SSD with `size` bytes of logical space.
    pub fn new(size: u64, options: &FlashOptions) -> Result<Self, BadOptions> {
        let FlashOptions { page_size, block_size, spare, streams, .. } = *options;
        let is_a_page = page_size.is_power_of_two() && (512..=1 << 20).contains(&page_size);
        require(is_a_page, "a page's size is a power of two from 512 bytes to 1 MiB")?;
        let pages_per_block = block_size / page_size;
        let is_a_block = block_size % page_size == 0 && (2..=1 << 20).contains(&pages_per_block);
        require(is_a_block, "an erase block is a whole number of pages, from 2 to 1048576")?;
        require((0.0..=10.0).contains(&spare), "the spare space is from 0 to 1000%")?;

        let pages = size.div_ceil(page_size);
        let blocks = (pages as f64 * (1.0 + spare) / pages_per_block as f64).round() as u64;
        let fits = blocks.saturating_mul(pages_per_block) < u32::MAX.into();
        require(fits, "the SSD has more than the limit of 2^32 pages: make them larger")?;
        // With a block open for each stream and one kept erased, the rest must have an invalid page.
        let needed = pages / pages_per_block + streams.count() as u64 + 2;
        let advice = "give it more spare space, smaller blocks or fewer streams";
        require(
            blocks >= needed,
            format!("the SSD has {blocks} blocks and needs {needed}: {advice}"),
        )?;

        let (blocks, pages_per_block) = (blocks as usize, pages_per_block as usize);
        Ok(Self {
            options: options.clone(),
            pages_per_block,
            physical_of: Map(vec![None; pages as usize]),
            logical_of: Map(vec![None; blocks * pages_per_block]),
            valid: vec![0; blocks],
            erased: (0..blocks).rev().collect(),
            open: vec![0..0; streams.count() + 1],
            victims: Victims::new(blocks, pages_per_block),
            stats: FlashStats::default(),
        })
    }

    /// An SSD of the size of `device`, whose bytes that holds.
    pub fn on(
        device: Arc<dyn BlockDevice>,
        options: &FlashOptions,
    ) -> Result<Modelled<Self>, BadOptions> {
        Self::new(device.geometry().size, options).map(|flash| Modelled::new(device, flash))
    }

    /// Writes every page that `range` touches.
    ///
    /// # Panics
    /// If that is past the end.
    pub fn write(&mut self, range: Range<u64>, tag: Tag) {
        if range.is_empty() {
            return;
        }
        let (size, stream) = (self.options.page_size, self.options.streams.of(tag));
        for page in (range.start / size) as usize..range.end.div_ceil(size) as usize {
            self.invalidate(page);
            // The last erased block is for copies.
            while self.open[stream].is_empty() && self.erased.len() < 2 {
                self.clean();
            }
            self.stats.bytes_written += size;
            self.program(page, stream);
        }
    }

    /// Since it was made.
    pub fn stats(&self) -> FlashStats {
        self.stats
    }

    /// The bytes of the pages that are valid.
    pub fn valid_bytes(&self) -> u64 {
        self.valid.iter().sum::<usize>() as u64 * self.options.page_size
    }

    fn now(&self) -> u64 {
        self.stats.bytes_written / self.options.page_size
    }

    /// Returns whether the page was valid.
    fn invalidate(&mut self, page: usize) -> bool {
        let Some(physical) = self.physical_of.take(page) else { return false };
        self.logical_of.take(physical);
        let block = physical / self.pages_per_block;
        self.valid[block] -= 1;
        if self.victims.remove(block) {
            self.victims.insert(block, self.valid[block], self.now());
        }
        true
    }

    fn program(&mut self, page: usize, stream: usize) {
        if self.open[stream].is_empty() {
            let first = self.erased.pop().expect("one is kept") * self.pages_per_block;
            self.open[stream] = first..first + self.pages_per_block;
        }
        let physical = self.open[stream].next().expect("the block is open");
        self.physical_of.set(page, physical);
        self.logical_of.set(physical, page);
        let block = physical / self.pages_per_block;
        self.valid[block] += 1;
        if self.open[stream].is_empty() {
            self.victims.insert(block, self.valid[block], self.now());
        }
    }

    fn clean(&mut self) {
        let block = self.victims.choose(self.options.cleaning, self.now());
        let block = block.expect("the full blocks have more pages than can be valid");
        self.victims.remove(block);
        for physical in block * self.pages_per_block..(block + 1) * self.pages_per_block {
            if let Some(page) = self.logical_of.take(physical) {
                self.program(page, self.open.len() - 1);
                self.stats.bytes_copied += self.options.page_size;
            }
        }
        self.valid[block] = 0;
        self.erased.push(block);
        self.stats.erases += 1;
    }
}

impl Model for Flash {
    fn kind(&self) -> DeviceKind {
        DeviceKind::Flash
    }

    fn serve(&mut self, requests: &[Request]) {
        for request in requests {
            // A page that two buffers of a request share is written once.
            let mut written_to = 0;
            for (offset, buffer, tag) in request.buffers() {
                let end = offset + buffer.len() as u64;
                self.write(offset.max(written_to)..end, tag);
                written_to = end.next_multiple_of(self.options.page_size);
            }
        }
    }

    fn discard(&mut self, extent: Range<u64>) {
        let size = self.options.page_size;
        for page in extent.start.div_ceil(size)..extent.end / size {
            self.stats.bytes_discarded += u64::from(self.invalidate(page as usize)) * size;
        }
    }
}

impl fmt::Debug for Flash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Flash({:?}, {:?})", self.options, self.stats)
    }
}
