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

    /// Whether `record` has a whole header, and no other log's number.
    pub(super) fn is_of_log(self, record: &[u8], number: u64) -> bool {
        let its = record.get(Self::Plain.header()..self.header());
        its.is_some_and(|its| (number as u32).to_le_bytes().starts_with(its))
    }
}

/// The fields that both kinds of header start with.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) checksum: u32,
    pub(super) framing: Framing,
    part: u8,
    payload_len: u16,
}

impl Header {
    /// `None` if `record` is too short, or has no type that holds a part of a batch.
    pub(super) fn parse(record: &[u8]) -> Option<Self> {
        let &[a, b, c, d, low, high, kind] = record.first_chunk()?;
        let (framing, part) = match kind {
            WHOLE..=LAST => (Framing::Plain, kind),
            5..=8 => (Framing::Recyclable, kind - LAST),
            _ => return None,
        };
        let (checksum, payload_len) =
            (u32::from_le_bytes([a, b, c, d]), u16::from_le_bytes([low, high]));
        Some(Self { checksum, framing, part, payload_len })
    }

    /// The record's length, with the header.
    pub(super) fn record_len(self) -> usize {
        self.framing.header() + usize::from(self.payload_len)
    }

    pub(super) fn begins_batch(self) -> bool {
        matches!(self.part, WHOLE | FIRST)
    }

    pub(super) fn ends_batch(self) -> bool {
        matches!(self.part, WHOLE | LAST)
    }
}

/// Where a log's records stop, and which sequence numbers they hold.
#[derive(Default)]
pub(super) struct Outline {
    /// The offset of the first header that is zeros or lies past the end of the file. `None` if
    /// anything else unexpected comes first; that is left for RocksDB to judge.
    pub(super) first_absent_header: Option<u64>,
    /// Whether a block after that header holds records of this log.
    pub(super) goes_on_after_gap: bool,
    /// The sequence numbers of each batch before that header, whole or not.
    pub(super) batches: Vec<Range<u64>>,
    /// The sequence number that follows the last whole batch before that header, if it is known.
    pub(super) next_sequence: Option<u64>,
    /// What `next_sequence` becomes when the batch that has begun is whole.
    after_batch: Option<u64>,
}

impl Outline {
    /// Reads the log that has `number` in its name.
    pub(super) fn read(mut log: impl Read, number: u64, framing: Framing) -> io::Result<Self> {
        let (header, is_own) =
            (framing.header(), |record: &[u8]| framing.is_of_log(record, number));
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
                    _ if let Some(found) = Header::parse(&block[at..])
                        && found.framing == framing =>
                    {
                        let Some(record) = block.get(at..at + found.record_len()) else {
                            if is_own(&block[at..]) && found.begins_batch() {
                                outline
                                    .note(Header { part: FIRST, ..found }, &block[at + header..]);
                            }
                            return Ok(outline);
                        };
                        if is_own(record) {
                            outline.note(found, &record[header..]);
                        }
                        at += record.len();
                    }
                    _ => return Ok(outline),
                }
            }
        }
        Ok(outline)
    }

    pub(super) fn first_sequence(&self) -> Option<u64> {
        self.batches.first().map(|batch| batch.start)
    }

    fn note(&mut self, header: Header, payload: &[u8]) {
        if header.begins_batch() {
            let span = sequence_and_count(payload);
            self.after_batch = span.and_then(|(first, count)| first.checked_add(count.into()));
            self.batches.extend(span.map(|(first, _)| first..self.after_batch.unwrap_or(first)));
        }
        if header.ends_batch() {
            self.next_sequence = self.after_batch;
        }
    }
}

fn sequence_and_count(batch: &[u8]) -> Option<(u64, u32)> {
    let (sequence, rest) = batch.split_first_chunk()?;
    Some((u64::from_le_bytes(*sequence), u32::from_le_bytes(*rest.first_chunk()?)))
}
