//! Random calls, checked against one `bool` for each block.

use std::num::NonZeroU64;
use std::ops::Range;

use fastrand::Rng;

use super::subject::Build;
use crate::{Allocator, CollectionNumber, Error, Geometry, Lifetime, Purpose, Request, Tag};

const STEPS: u32 = 2000;

struct Trial {
    allocator: Box<dyn Allocator>,
    free: Vec<bool>,
    block_size: u64,
    /// Lengths are spread over the powers of two up to this one.
    length_bits: u32,
    rng: Rng,
    /// Seed and step, for messages.
    at: String,
}

pub(super) fn run(build: Build, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let block_size = [512, 4096, 65536][seed as usize % 3];
    let blocks = if seed.is_multiple_of(8) { rng.u64(1..70) } else { rng.u64(1000..12_000) };
    let geometry = Geometry::new(blocks * block_size + rng.u64(..block_size), block_size)
        .expect("a valid geometry");
    let mut trial = Trial {
        allocator: build(geometry),
        free: vec![false; blocks as usize],
        block_size,
        length_bits: rng.u32(2..=11),
        rng,
        at: String::new(),
    };
    for step in 0..STEPS {
        trial.at = format!("seed {seed}, step {step}");
        // The device empties and fills by turns.
        let releases = if (step / 500).is_multiple_of(2) { 80 } else { 30 };
        match trial.rng.u32(..100) {
            roll if roll < releases => trial.release(),
            ..92 => trial.allocate(),
            _ => trial.remove_free(),
        }
        trial.compare();
    }
}

impl Trial {
    fn release(&mut self) {
        let extent = self.pick(false);
        let valid = !self.blocks(&extent).contains(&true);
        let expected = if valid { Ok(()) } else { Err(Error::DoubleFree(extent.clone())) };
        let release = if self.rng.bool() { Allocator::release } else { Allocator::release_merged };
        assert_eq!(
            release(&mut *self.allocator, extent.clone()),
            expected,
            "{}: release of {extent:?}",
            self.at
        );
        if valid {
            self.blocks(&extent).fill(true);
        }
    }

    fn remove_free(&mut self) {
        let extent = self.pick(true);
        let valid = !self.blocks(&extent).contains(&false);
        let expected = if valid { Ok(()) } else { Err(Error::NotFree(extent.clone())) };
        assert_eq!(
            self.allocator.remove_free(extent.clone()),
            expected,
            "{}: removal of {extent:?}",
            self.at
        );
        if valid {
            self.blocks(&extent).fill(false);
        }
    }

    fn allocate(&mut self) {
        let unit_blocks = 1 << if self.rng.bool() { 0 } else { self.rng.u32(..self.length_bits) };
        let unit = (unit_blocks * self.block_size as usize) as u64;
        let free_units =
            self.free.chunks_exact(unit_blocks).filter(|unit| !unit.contains(&false)).count();
        let units = match self.rng.u32(..100) {
            0 => free_units,
            1 => free_units + 1,
            _ => self.length().div_ceil(unit_blocks),
        };
        let mut request = Request::new(units as u64 * unit).unit(unit);
        if self.rng.bool() {
            request = request.max_extent(self.rng.u64(unit..40 * unit));
        }
        if self.rng.bool() {
            request = request.hint(self.rng.u64(..(self.free.len() as u64 + 9) * self.block_size));
        }
        if self.rng.bool() {
            let tag = Tag::new(Purpose::ALL[self.rng.usize(..Purpose::ALL.len())]);
            let tag = tag.lifetime(Lifetime::ALL[self.rng.usize(..Lifetime::ALL.len())]);
            request = request
                .tag(tag.collection(NonZeroU64::new(self.rng.u64(..4)).map(CollectionNumber)));
        }

        let at = format!("{}: {request:?}, with {free_units} units free", self.at);
        let no_space = Error::NoSpace { wanted: request.len, free: self.allocator.free_bytes() };
        let result = self.allocator.allocate(request);
        if units > free_units {
            return assert_eq!(result, Err(no_space), "{at}");
        }
        let mut total = 0;
        for extent in result.unwrap_or_else(|error| panic!("{at}: {error}")) {
            assert_eq!(self.allocator.geometry().check_extent(&extent), Ok(()), "{at}");
            let length = extent.end - extent.start;
            assert!(
                (1..=request.max_extent).contains(&length),
                "{at}: {extent:?} is empty or too long"
            );
            assert!((extent.start | length).is_multiple_of(unit), "{at}: {extent:?} is misaligned");
            assert!(!self.blocks(&extent).contains(&false), "{at}: {extent:?} was not free");
            self.blocks(&extent).fill(false);
            total += length;
        }
        assert_eq!(total, request.len, "{at}: the length given");
    }

    fn compare(&self) {
        let mut expected = Vec::new();
        let mut start = 0;
        for run in self.free.chunk_by(|a, b| a == b) {
            let end = start + run.len() as u64 * self.block_size;
            expected.extend(run[0].then_some(start..end));
            start = end;
        }
        let bytes: u64 = expected.iter().map(|extent| extent.end - extent.start).sum();
        assert_eq!(
            self.allocator.free_extents().collect::<Vec<_>>(),
            expected,
            "{}: free extents",
            self.at
        );
        assert_eq!(self.allocator.free_bytes(), bytes, "{}: free bytes", self.at);
    }

    /// A random extent. Mostly it stops short of the first block whose state is not `free`, and
    /// now and then it includes that block, or takes no notice.
    fn pick(&mut self, free: bool) -> Range<u64> {
        let start = self.rng.usize(..self.free.len());
        let limit = self.free.len().min(start + self.length());
        let alike = self.free[start..limit].iter().take_while(|&&block| block == free).count();
        let end = match self.rng.u32(..10) {
            0 => limit,
            1 => limit.min(start + alike + 1),
            _ => start + alike,
        };
        start as u64 * self.block_size..end as u64 * self.block_size
    }

    fn length(&mut self) -> usize {
        let bits = self.rng.u32(..=self.length_bits);
        self.rng.usize(1..=1 << bits)
    }

    fn blocks(&mut self, extent: &Range<u64>) -> &mut [bool] {
        &mut self.free
            [(extent.start / self.block_size) as usize..(extent.end / self.block_size) as usize]
    }
}
