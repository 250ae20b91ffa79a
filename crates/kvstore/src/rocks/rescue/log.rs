//! Reads the entries of a write-ahead log or a MANIFEST, and goes on after damage.
//!
//! An entry is one record or several, as [`log_format`](crate::rocks::log_format) lays them out.

use crc_fast::crc32_iscsi;

use super::mutation::{Action, Mutation};
use super::wire::{array, fixed32, string};
use crate::rocks::log_format::{BLOCK, Framing, Header};

#[derive(Default)]
pub(super) struct Log {
    pub(super) entries: Vec<Vec<u8>>,
    /// Something unreadable lies before a whole record.
    pub(super) has_hole: bool,
    /// Something lies after the last whole entry: damage, an unfinished write, or an earlier use of
    /// the file. The bytes cannot tell which, since noise may look like the start of a record.
    pub(super) has_loose_end: bool,
}

impl Log {
    /// Reads the file that has `number` in its name.
    pub(super) fn read(file: &[u8], number: u64, framing: Framing) -> Self {
        let (mut log, mut entry) = (Self::default(), None::<Vec<u8>>);
        for mut rest in file.chunks(BLOCK) {
            // No record crosses the end of a block, which is padded if no header fits.
            while rest.len() >= framing.header() || rest.iter().any(|&byte| byte != 0) {
                let Some((header, payload)) = take_record(&mut rest, number) else {
                    (rest, entry, log.has_loose_end) = (&rest[1..], None, true);
                    continue;
                };
                log.has_hole |= std::mem::take(&mut log.has_loose_end);
                if header.begins_batch() {
                    entry = Some(Vec::new());
                }
                entry.iter_mut().for_each(|entry| entry.extend(payload));
                log.entries.extend(entry.take_if(|_| header.ends_batch()));
            }
        }
        log.has_loose_end |= entry.is_some();
        log
    }
}

/// Takes a sound record of the log `number`, and returns its header and payload.
fn take_record<'a>(bytes: &mut &'a [u8], number: u64) -> Option<(Header, &'a [u8])> {
    let header = Header::parse(bytes).filter(|header| header.framing.is_of_log(bytes, number))?;
    let (record, rest) = bytes.split_at_checked(header.record_len())?;
    // It covers all from the type on. RocksDB stores it rotated and offset, since logs may
    // themselves hold CRCs.
    let crc = crc32_iscsi(&record[Framing::Plain.header() - 1..]);
    if header.checksum != crc.rotate_right(15).wrapping_add(0xa282_ead8) {
        return None;
    }
    *bytes = rest;
    Some((header, &record[header.framing.header()..]))
}

/// The changes of one entry of a write-ahead log: a first sequence number, a count, and so many.
pub(super) fn changes_in(mut batch: &[u8]) -> Option<Vec<Mutation>> {
    let (first, count) = (u64::from_le_bytes(array(&mut batch)?), fixed32(&mut batch)?);
    let change = |nth: u32| {
        let [byte] = array(&mut batch)?;
        let (action, key) = (Action::from_type(byte)?, string(&mut batch)?.to_vec());
        let value = if action == Action::Remove { &[][..] } else { string(&mut batch)? };
        Some(Mutation {
            sequence: first.checked_add(nth.into())?,
            key,
            action,
            value: value.into(),
        })
    };
    (0..count).map(change).collect()
}
