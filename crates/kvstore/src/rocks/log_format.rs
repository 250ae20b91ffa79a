//! Reading the outline of a write-ahead log, without checking or decoding its batches.
//!
//! The layout is that of RocksDB's db/log_format.h. A header is a checksum (4 bytes), the payload's
//! length (2), a type (1) and, in a log that can be recycled, the log's number (4). No record
//! crosses a block boundary, and the end of a block is padding if no header fits there. A batch is
//! one record or several, and starts with its first sequence number (8) and how many it takes (4).

use std::io::{self, Read};
use std::ops::Range;

pub(super) const BLOCK: usize = 32 << 10;

// Which part of a batch a record holds. Type 3 is a part in the middle.
const WHOLE: u8 = 1;
const FIRST: u8 = 2;
const LAST: u8 = 4;

/// Which headers a log has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    Plain,
    /// The file may also hold records with the number that it had before.
    Recyclable,
}

impl Framing {
    pub(super) const fn header(self) -> usize {
        if matches!(self, Self::Plain) { 7 } else { 11 }
    }

    fn part(self, record_type: u8) -> Option<u8> {
        let part = record_type.checked_sub(if self == Self::Plain { 0 } else { LAST })?;
        (WHOLE..=LAST).contains(&part).then_some(part)
    }
}

/// Where a log's records stop, and which sequence numbers they hold.
#[derive(Default)]
pub(super) struct Outline {
    first_absent_header: Option<u64>,
    goes_on_after_gap: bool,
    /// The sequence numbers of each batch that has begun.
    batches: Vec<Range<u64>>,
    next_sequence: Option<u64>,
    /// What `next_sequence` becomes when the batch that has begun is whole.
    after_batch: Option<u64>,
}

impl Outline {
    /// Reads the log that has `number` in its name.
    pub(super) fn read(mut log: impl Read, number: u64, framing: Framing) -> io::Result<Self> {
        let (number, header) = ((number as u32).to_le_bytes(), framing.header());
        let is_own = |record: &[u8]| {
            record.get(Framing::Plain.header()..header).is_some_and(|its| number.starts_with(its))
        };
        let mut outline = Self::default();
        let mut block = Vec::with_capacity(BLOCK);
        for block_start in (0..).step_by(BLOCK) {
            block.clear();
            log.by_ref().take(BLOCK as u64).read_to_end(&mut block)?;
            if outline.first_absent_header.is_some() {
                outline.goes_on_after_gap = is_own(&block);
                if outline.goes_on_after_gap || block.is_empty() {
                    break;
                }
                continue;
            }
            let mut at = 0;
            while at + header <= BLOCK {
                match block[at..] {
                    [] | [_, _, _, _, 0, 0, 0, ..] => {
                        outline.first_absent_header = Some(block_start + at as u64);
                        break;
                    }
                    [_, _, _, _, low, high, kind, ..] if let Some(part) = framing.part(kind) => {
                        let len = header + usize::from(u16::from_le_bytes([low, high]));
                        let Some(record) = block.get(at..at + len) else {
                            if is_own(&block[at..]) && part <= FIRST {
                                outline.note(FIRST, &block[at + header..]);
                            }
                            return Ok(outline);
                        };
                        if is_own(record) {
                            outline.note(part, &record[header..]);
                        }
                        at += len;
                    }
                    _ => return Ok(outline),
                }
            }
        }
        Ok(outline)
    }

    /// The offset of the first header that is zeros or lies past the end of the file. `None` if
    /// anything else unexpected comes first; that is left for RocksDB to judge.
    pub(super) fn first_absent_header(&self) -> Option<u64> {
        self.first_absent_header
    }

    /// Whether a block after that header holds records of this log.
    pub(super) fn goes_on_after_gap(&self) -> bool {
        self.goes_on_after_gap
    }

    pub(super) fn first_sequence(&self) -> Option<u64> {
        self.batches.first().map(|batch| batch.start)
    }

    /// The sequence numbers of each batch before that header, whole or not.
    pub(super) fn batches(&self) -> &[Range<u64>] {
        &self.batches
    }

    /// The sequence number that follows the last whole batch before that header, if it is known.
    pub(super) fn next_sequence(&self) -> Option<u64> {
        self.next_sequence
    }

    fn note(&mut self, part: u8, payload: &[u8]) {
        if matches!(part, WHOLE | FIRST) {
            let span = sequence_and_count(payload);
            self.after_batch = span.and_then(|(first, count)| first.checked_add(count.into()));
            self.batches.extend(span.map(|(first, _)| first..self.after_batch.unwrap_or(first)));
        }
        if matches!(part, WHOLE | LAST) {
            self.next_sequence = self.after_batch;
        }
    }
}

fn sequence_and_count(batch: &[u8]) -> Option<(u64, u32)> {
    let (sequence, rest) = batch.split_first_chunk()?;
    Some((u64::from_le_bytes(*sequence), u32::from_le_bytes(*rest.first_chunk()?)))
}
