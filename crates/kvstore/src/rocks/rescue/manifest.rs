//! Which tables and logs count, by the MANIFEST. A crash leaves others behind.
//!
//! Each entry of a MANIFEST is a list of fields that start with a tag, as in RocksDB's
//! db/version_edit.h.

use std::collections::BTreeMap;
use std::ops::Range;

use super::log::Log;
use super::mutation::Action;
use super::wire::{string, varint};
use crate::rocks::log_format::Framing;

const COMPARATOR: u64 = 1;
const FIRST_LOG: u64 = 2;
const REMOVED_TABLE: u64 = 6;
const NEW_TABLE: u64 = 103;
/// Fields of one number: counters, and the column family.
const NUMBERS: [u64; 7] = [3, 4, 9, 10, 200, 203, 300];
/// A tag with this bit has a string that a reader may skip.
const SKIPPABLE: u64 = 1 << 13;
/// Ends the optional fields of a new table.
const END_OF_TABLE: u64 = 1;

#[derive(Default)]
pub(super) struct LiveFiles {
    /// By number, with the keys that each may speak of, if that is known.
    pub(super) tables: BTreeMap<u64, Option<Range<Vec<u8>>>>,
    /// All that earlier logs held is in the tables.
    pub(super) first_log: u64,
}

impl LiveFiles {
    /// `None` unless all of the MANIFEST can be read.
    pub(super) fn read(manifest: &[u8], number: u64) -> Option<Self> {
        let log = Log::read(manifest, number, Framing::Plain);
        let Log { entries, has_hole: false, has_loose_end: false } = log else { return None };
        let mut live = Self::default();
        for mut entry in entries.iter().map(Vec::as_slice) {
            while !entry.is_empty() {
                live.take_field(&mut entry)?;
            }
        }
        (!entries.is_empty()).then_some(live)
    }

    fn take_field(&mut self, bytes: &mut &[u8]) -> Option<()> {
        match varint(bytes)? {
            FIRST_LOG => self.first_log = self.first_log.max(varint(bytes)?),
            // An entry has its removals first, so a table that only changes level stays.
            REMOVED_TABLE => {
                let (_level, number) = (varint(bytes)?, varint(bytes)?);
                self.tables.remove(&number);
            }
            NEW_TABLE => {
                let (_level, number, _size) = (varint(bytes)?, varint(bytes)?, varint(bytes)?);
                let keys = key_range(string(bytes)?, string(bytes)?)?;
                let _sequences = (varint(bytes)?, varint(bytes)?);
                while varint(bytes)? != END_OF_TABLE {
                    string(bytes)?;
                }
                self.tables.insert(number, Some(keys));
            }
            tag if NUMBERS.contains(&tag) => _ = varint(bytes)?,
            tag if tag == COMPARATOR || tag & SKIPPABLE != 0 => _ = string(bytes)?,
            _ => return None,
        }
        Some(())
    }
}

/// From a table's smallest and largest keys, which end in a type and seven bytes of sequence.
fn key_range(smallest: &[u8], largest: &[u8]) -> Option<Range<Vec<u8>>> {
    let (first, _) = smallest.split_last_chunk::<8>()?;
    let (last, [action, sequence @ ..]) = largest.split_last_chunk::<8>()?;
    // This marks the end of a range removal, which does not belong to it.
    let is_end = Action::from_type(*action) == Some(Action::RemoveRange) && *sequence == [0xff; 7];
    Some(first.to_vec()..[last, if is_end { &[] } else { &[0] }].concat())
}
