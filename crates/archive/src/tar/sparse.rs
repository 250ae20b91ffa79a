//! Where a sparse file has data, in each of GNU tar's four ways to say so.

use std::ops::Range;

use super::header::{self, Header};
use super::input::{BLOCK, Input};
use crate::error::ensure;
use crate::spill::SpillList;
use crate::{Error, Result};

const BAD_MAP: Error = Error::Damaged("a sparse file has a bad map");
/// The width of a number in a header.
const FIELD: usize = 12;
/// A further block of the GNU format has 21 pairs, and a byte that says whether more follow.
const EXTENSION: usize = 21 * 2 * FIELD + 1;

/// The offset and the length of each run of data, in turn.
#[derive(Default)]
pub(super) struct SparseMap(SpillList<u64>);

impl SparseMap {
    pub(super) fn is_empty(&self) -> bool {
        self.0.len() == 0
    }

    /// The GNU format: in the header, and in further blocks after it.
    pub(super) fn read_blocks(&mut self, header: &Header, input: &mut Input<'_>) -> Result<()> {
        let mut has_more = self.add_fields(header.sparse_map())?;
        while has_more {
            let mut block = [0; BLOCK as usize];
            input.fill(&mut block)?;
            has_more = self.add_fields(&block[..EXTENSION])?;
        }
        Ok(())
    }

    fn add_fields(&mut self, fields: &[u8]) -> Result<bool> {
        let (pairs, has_more) = fields.as_chunks::<{ 2 * FIELD }>();
        for pair in pairs.iter().take_while(|pair| pair[FIELD] != 0) {
            pair.chunks(FIELD).try_for_each(|field| self.0.push(&header::size(field)?))?;
        }
        Ok(has_more != [0])
    }

    /// Pax, version 0: numbers with commas between them, and a newline.
    pub(super) fn read_list(&mut self, input: &mut Input<'_>) -> Result<()> {
        loop {
            match input.decimal()? {
                (Some(number), b',') => self.0.push(&number)?,
                (Some(number), b'\n') => return self.0.push(&number),
                _ => return Err(BAD_MAP),
            }
        }
    }

    /// Pax, version 1: the number of runs and then their numbers, a line each, and padding. All of
    /// that lies before the position `end`.
    pub(super) fn read_lines(&mut self, input: &mut Input<'_>, end: u64) -> Result<()> {
        let mut line = || match input.decimal()? {
            (Some(number), b'\n') if input.position() <= end => Ok(number),
            _ => Err(BAD_MAP),
        };
        (0..line()?.saturating_mul(2)).try_for_each(|_| self.0.push(&line()?))?;
        input.skip_to(input.position().next_multiple_of(BLOCK).min(end))
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = Result<Range<u64>>> {
        (0..self.0.len() / 2).map(|index| {
            let (offset, len) = (self.0.get(2 * index)?, self.0.get(2 * index + 1)?);
            Ok(offset..offset.saturating_add(len))
        })
    }

    /// Checks that the runs are in order, lie within `size`, and have `stored` bytes in all.
    pub(super) fn check(&self, size: u64, stored: u64) -> Result<()> {
        let (mut end, mut total) = (0, 0);
        for run in self.runs() {
            let run = run?;
            if !run.is_empty() {
                ensure(
                    end <= run.start && run.end <= size,
                    Error::BadFile("its map of holes is out of order"),
                )?;
                (end, total) = (run.end, total + (run.end - run.start));
            }
        }
        let fits = total == stored && self.0.len().is_multiple_of(2);
        ensure(fits, Error::BadFile("its map of holes does not fit its data"))
    }
}
