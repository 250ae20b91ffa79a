//! How a log entry is stored: in the omap, under its big-endian index.
//!
//! A row is an entry's id and size. A small entry follows in the same row, so that appending it
//! takes one write, to the store's journal. A large one has an object of its own, which keeps it
//! out of RocksDB.

use std::io;

use bluestore::{Bytes, ErrorKind, Store, Transaction};

use super::tail::Slot;
use crate::model::raft::{Entry, LogId};
use crate::model::{decode, encode};

pub(super) const OBJECT: &str = "log";

const MAX_INLINE: u64 = 16 << 10;

fn key(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

fn object_of(id: LogId) -> String {
    format!("entry-{}-{}-{}", id.index, id.leader_id.term, id.leader_id.node_id)
}

fn start_of_row(slot: Slot) -> Vec<u8> {
    encode(&(slot.id, slot.bytes))
}

pub(super) fn slot(row: &[u8]) -> io::Result<Slot> {
    decode(row).map(|(id, bytes)| Slot { id, bytes })
}

pub(super) fn add(change: &mut Transaction, entry: &Entry) -> Slot {
    let encoded = encode(entry);
    let slot = Slot { id: entry.log_id, bytes: encoded.len() as u64 };
    let mut row = start_of_row(slot);
    if slot.bytes <= MAX_INLINE {
        row.extend(encoded);
    } else {
        change.write(object_of(slot.id), 0, encoded);
    }
    change.omap_set(OBJECT, key(slot.id.index), row);
    slot
}

/// The encoded entry. `None` if it has been removed, or replaced by another.
pub(super) fn read(
    store: &Store,
    collection: &str,
    slot: Slot,
) -> bluestore::Result<Option<Bytes>> {
    if slot.bytes <= MAX_INLINE {
        let (row, start) =
            (store.omap_get(collection, OBJECT, key(slot.id.index))?, start_of_row(slot));
        return Ok(row.filter(|row| row.starts_with(&start)).map(|row| row.slice(start.len()..)));
    }
    match store.read(collection, object_of(slot.id), 0, slot.bytes) {
        Err(error) if matches!(error.kind(), ErrorKind::NoSuchObject) => Ok(None),
        read => read.map(Some),
    }
}

/// Replaces a large entry's object, and fails if there is none.
pub(super) fn rewrite(entry: &Entry) -> Transaction {
    let (object, mut change) = (object_of(entry.log_id), Transaction::new());
    change.remove(&object).write(&object, 0, encode(entry));
    change
}

/// `slots` are in order, with none of the log's left out between them.
pub(super) fn removal(slots: &[Slot]) -> Transaction {
    let mut change = Transaction::new();
    for slot in slots.iter().filter(|slot| slot.bytes > MAX_INLINE) {
        change.remove(object_of(slot.id));
    }
    if let Some((first, last)) = slots.first().zip(slots.last()) {
        change.omap_remove_range(OBJECT, key(first.id.index), key(last.id.index + 1));
    }
    change
}
