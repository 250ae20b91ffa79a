//! Reads the entries of a write-ahead log or a MANIFEST, and goes on after damage.
//!
//! An entry is one record or several. A record is a checksum (u32), the payload's length (u16), a
//! type (a byte), in a file that can be recycled the log's number (u32), and the payload.

use crc_fast::crc32_iscsi;

use super::change::{Action, Change};
use super::wire::{array, fixed32, slice, string};
use crate::rocks::log_format::{BLOCK, Framing};

#[derive(Default)]
pub(super) struct Log {
    pub(super) entries: Vec<Vec<u8>>,
    /// Something unreadable lies before a whole record.
    pub(super) has_hole: bool,
    pub(super) tail: Tail,
}

/// What lies after the last whole entry.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Tail {
    #[default]
    None,
    /// The file ends within an entry.
    CutShort,
    /// Damage, a torn write, or an earlier use of the file.
    Garbage,
}

struct Record<'a> {
    begins_entry: bool,
    ends_entry: bool,
    payload: &'a [u8],
}

impl Log {
    /// Reads the file that has `number` in its name.
    pub(super) fn read(file: &[u8], number: u64) -> Self {
        let (mut log, mut entry) = (Self::default(), None::<Vec<u8>>);
        for mut rest in file.chunks(BLOCK) {
            let is_cut_short = rest.len() < BLOCK;
            // No record crosses the end of a block, which is padded if no header fits.
            while rest.len() >= Framing::Recyclable.header() || rest.iter().any(|&byte| byte != 0) {
                let Some(record) = take_record(&mut rest, number) else {
                    if log.tail == Tail::None {
                        let is_unfinished = is_cut_short && is_longer_than(rest);
                        log.tail = if is_unfinished { Tail::CutShort } else { Tail::Garbage };
                    }
                    (rest, entry) = (&rest[1..], None);
                    continue;
                };
                log.has_hole |= std::mem::take(&mut log.tail) != Tail::None;
                if record.begins_entry {
                    entry = Some(Vec::new());
                }
                entry.iter_mut().for_each(|entry| entry.extend(record.payload));
                log.entries.extend(entry.take_if(|_| record.ends_entry));
            }
        }
        log.tail = if entry.is_some() { Tail::CutShort } else { log.tail };
        log
    }
}

/// Whether `bytes` are the start of a record that goes on beyond them.
fn is_longer_than(bytes: &[u8]) -> bool {
    let [_, _, _, _, low, high, part, rest @ ..] = bytes else { return true };
    let len = usize::from(u16::from_le_bytes([*low, *high]));
    (1..=4).contains(part) && (rest.len() + 1..=BLOCK).contains(&len)
}

fn take_record<'a>(bytes: &mut &'a [u8], number: u64) -> Option<Record<'a>> {
    let mut rest = *bytes;
    let (stored, len) = (fixed32(&mut rest)?, u16::from_le_bytes(array(&mut rest)?));
    let covered = rest;
    // Whole, first, middle or last; and the same four again with a log number.
    let part = match array(&mut rest)? {
        [part @ 1..=4] => part,
        [part @ 5..=8] if fixed32(&mut rest)? == number as u32 => part - 4,
        _ => return None,
    };
    let payload = slice(&mut rest, len.into())?;
    let crc = crc32_iscsi(&covered[..covered.len() - rest.len()]);
    // RocksDB stores a CRC rotated and offset, since logs may themselves hold CRCs.
    if stored != crc.rotate_right(15).wrapping_add(0xa282_ead8) {
        return None;
    }
    *bytes = rest;
    Some(Record { begins_entry: part <= 2, ends_entry: part == 1 || part == 4, payload })
}

/// The changes of one entry of a write-ahead log: a first sequence number, a count, and so many.
pub(super) fn changes_in(mut batch: &[u8]) -> Option<Vec<Change>> {
    let (first, count) = (u64::from_le_bytes(array(&mut batch)?), fixed32(&mut batch)?);
    let change = |nth: u32| {
        let [byte] = array(&mut batch)?;
        let (action, key) = (Action::from_type(byte)?, string(&mut batch)?.to_vec());
        let value = if action == Action::Remove { &[][..] } else { string(&mut batch)? };
        Some(Change { sequence: first.checked_add(nth.into())?, key, action, value: value.into() })
    };
    (0..count).map(change).collect()
}
