//! How a log entry is stored: in the omap, under its big-endian index.
//!
//! A row is an entry's id and size. A small entry follows in the same row, so that appending it
//! takes one write, to the store's journal. So does one that is small without the data of its large
//! writes, which is its [payload]. Any other has an object of its own, which keeps it out of RocksDB.

use std::io;

use bluestore::{ErrorKind, RemoteCause, Store, Transaction};
use serde::{Deserialize, Serialize};

use super::tail::{Form, Slot};
use crate::model::limits::encoded_size;
use crate::model::payload::{self, Layout};
use crate::model::raft::{Entry, LogId, change_in};
use crate::model::{decode, encode};

pub(super) const OBJECT: &str = "log";

const MAX_INLINE: u64 = 16 << 10;

/// The collections that a log has its entries in.
pub(super) struct Homes {
    pub(super) log: String,
    pub(super) state: String,
}

/// A transaction for each of them. A payload is durable before its row comes, and goes after that.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) rows: Transaction,
    pub(super) payloads: Transaction,
}

/// An entry whose large writes have no data.
#[derive(Serialize, Deserialize)]
struct Skeleton {
    entry: Entry,
    /// The length of each write that is large, and 0 for each other.
    lengths: Vec<usize>,
}

fn key(index: u64) -> [u8; 8] {
    index.to_be_bytes()
}

fn object_of(id: LogId) -> String {
    format!("entry-{}-{}-{}", id.index, id.leader_id.term, id.leader_id.node_id)
}

fn start_of_row(slot: Slot) -> Vec<u8> {
    encode(&(slot.id, slot.bytes))
}

/// The encoded skeleton and the writes of the payload, if the entry is stored so.
fn split(entry: &Entry) -> Option<(Vec<u8>, Transaction)> {
    let (object, mut entry) = (payload::object_of(entry.log_id), entry.clone());
    let (mut layout, mut lengths, mut writes) = (Layout::default(), Vec::new(), Transaction::new());
    change_in(&mut entry)?.edit_writes(|offset, data| {
        let place = layout.place(offset, data.len());
        lengths.push(if place.is_some() { data.len() } else { 0 });
        place.inspect(|place| _ = writes.write(&object, place.start, std::mem::take(data)));
    });
    let skeleton = Skeleton { entry, lengths };
    (!writes.is_empty() && encoded_size(&skeleton) <= MAX_INLINE)
        .then(|| (encode(&skeleton), writes))
}

fn join(store: &Store, state: &str, skeleton: Skeleton) -> bluestore::Result<Entry> {
    let Skeleton { mut entry, lengths } = skeleton;
    let (object, mut layout) = (payload::object_of(entry.log_id), Layout::default());
    let (mut lengths, mut outcome) = (lengths.into_iter(), Ok(()));
    let Some(change) = change_in(&mut entry) else { return Ok(entry) };
    change.edit_writes(|offset, data| {
        if let Some(place) = lengths.next().and_then(|len| layout.place(offset, len)) {
            match store.read(state, &object, place.start, place.end - place.start) {
                Ok(read) => *data = read,
                Err(error) => outcome = Err(error),
            }
        }
    });
    outcome.map(|()| entry)
}

pub(super) fn slot(row: &[u8]) -> io::Result<Slot> {
    let (id, bytes) = decode(row)?;
    let form = match row.len() as u64 > encoded_size(&(id, bytes)) {
        _ if bytes <= MAX_INLINE => Form::Row,
        true => Form::Split,
        false => Form::Object,
    };
    Ok(Slot { id, bytes, form })
}

pub(super) fn add(changes: &mut Changes, entry: &Entry) -> Slot {
    let mut slot = Slot { id: entry.log_id, bytes: encoded_size(entry), form: Form::Row };
    let mut row = start_of_row(slot);
    if slot.bytes <= MAX_INLINE {
        row.extend(encode(entry));
    } else if let Some((skeleton, writes)) = split(entry) {
        slot.form = Form::Split;
        row.extend(skeleton);
        writes.operations().for_each(|write| _ = changes.payloads.push(write));
    } else {
        slot.form = Form::Object;
        changes.rows.write(object_of(slot.id), 0, encode(entry));
    }
    changes.rows.omap_set(OBJECT, key(slot.id.index), row);
    slot
}

/// `None` if the entry has been removed, or replaced by another.
pub(super) fn read(store: &Store, homes: &Homes, slot: Slot) -> bluestore::Result<Option<Entry>> {
    fn decoded<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> bluestore::Result<T> {
        decode(bytes).map_err(|error| RemoteCause::Other.because(error).into())
    }
    let entry = if slot.form == Form::Object {
        store.read(&homes.log, object_of(slot.id), 0, slot.bytes).and_then(|bytes| decoded(&bytes))
    } else {
        let (row, start) =
            (store.omap_get(&homes.log, OBJECT, key(slot.id.index))?, start_of_row(slot));
        match row.as_ref().and_then(|row| row.strip_prefix(&start[..])) {
            None => return Ok(None),
            Some(entry) if slot.form == Form::Row => decoded(entry),
            Some(skeleton) => join(store, &homes.state, decoded(skeleton)?),
        }
    };
    match entry {
        Err(error) if matches!(error.kind(), ErrorKind::NoSuchObject) => Ok(None),
        entry => entry.map(Some),
    }
}

/// Replaces a large entry's object or payload, and fails if there is none.
pub(super) fn rewrite(entry: &Entry) -> Transaction {
    let mut change = Transaction::new();
    if let Some((_, writes)) = split(entry) {
        change.remove(payload::object_of(entry.log_id));
        return change.operations().chain(writes.operations()).collect();
    }
    let object = object_of(entry.log_id);
    change.remove(&object).write(&object, 0, encode(entry));
    change
}

/// `slots` are in order, with none of the log's left out between them.
pub(super) fn removal(slots: &[Slot]) -> Changes {
    let mut changes = Changes::default();
    for slot in slots {
        match slot.form {
            Form::Row => {}
            Form::Object => _ = changes.rows.remove(object_of(slot.id)),
            Form::Split => _ = changes.payloads.vacate(payload::object_of(slot.id)),
        }
    }
    if let Some((first, last)) = slots.first().zip(slots.last()) {
        changes.rows.omap_remove_range(OBJECT, key(first.id.index), key(last.id.index + 1));
    }
    changes
}
