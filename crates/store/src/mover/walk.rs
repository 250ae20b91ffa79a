//! A walk over the shards of all objects. It holds no lock between two of them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use crate::Result;
use crate::collection::Collection;
use crate::format::keys::{Key, ONODES};
use crate::format::shard::SHARD;
use crate::shared::Shared;
use crate::write::{Found, Unshared, WritePolicy, Writer};

const NAMES_AT_A_TIME: usize = 256;

/// It is at an offset of the first of `names`, in the last of `collections`.
pub(super) struct Walk {
    collections: Vec<(String, Arc<Collection>)>,
    names: VecDeque<Bytes>,
    /// Where the listing goes on.
    next_name: Vec<u8>,
    offset: u64,
}

pub(super) enum Visit<'a> {
    /// The walk stays there.
    Shard(Writer<'a>, Bytes, Box<Unshared>),
    /// It has moved on.
    Nothing,
    End,
}

impl Walk {
    pub(super) fn new(shared: &Shared) -> Self {
        let (names, next_name) = Default::default();
        Self { collections: shared.collections.all(), names, next_name, offset: 0 }
    }

    pub(super) fn leave_shard(&mut self) {
        self.offset += SHARD;
    }

    /// What is damaged is passed over: a scrub reports that.
    pub(super) fn visit<'a>(
        &'a mut self,
        shared: &'a Shared,
        policy: WritePolicy,
    ) -> Result<Visit<'a>> {
        let Some((_, collection)) = self.collections.last().cloned() else { return Ok(Visit::End) };
        let Some(object) = self.names.front().cloned() else {
            self.names =
                or_none(list(shared, &collection, &self.next_name).map(Some))?.unwrap_or_default();
            self.next_name =
                self.names.back().map_or_else(Vec::new, |last| [last, &[0][..]].concat());
            if self.names.is_empty() {
                self.collections.pop();
            }
            return Ok(Visit::Nothing);
        };
        match or_none(find(shared, &collection, &object, self.offset))? {
            Some(Found::Unshared(found)) => {
                let (name, collection) = self.collections.last().expect("it has just been there");
                return Ok(Visit::Shard(
                    Writer { shared, name, collection, policy },
                    object,
                    found,
                ));
            }
            Some(Found::NoneBefore(offset)) => self.offset = offset,
            None => (_, self.offset) = (self.names.pop_front(), 0),
        }
        Ok(Visit::Nothing)
    }
}

fn or_none<T>(outcome: Result<Option<T>>) -> Result<Option<T>> {
    outcome.or_else(
        |error| if error.is_gone() || error.is_unreadable() { Ok(None) } else { Err(error) },
    )
}

fn list(shared: &Shared, collection: &Collection, from: &[u8]) -> Result<VecDeque<Bytes>> {
    let in_flight = collection.in_flight();
    let lookup = shared.lookup(&in_flight);
    let id = lookup.collection()?.id;
    let rows = lookup.scan(Key::onode(id, from)..Key::all_of(ONODES, id.0).end);
    rows.take(NAMES_AT_A_TIME).map(|row| Ok(Bytes::copy_from_slice(row?.0.after_id()))).collect()
}

/// `None` at the object's end.
fn find(
    shared: &Shared,
    collection: &Collection,
    name: &[u8],
    start: u64,
) -> Result<Option<Found>> {
    let in_flight = collection.in_flight();
    let lookup = shared.lookup(&in_flight);
    let onode = lookup.onode(&Key::onode(lookup.collection()?.id, name))?;
    onode.filter(|it| start < it.size).map(|it| shared.unshared(lookup, &it, start)).transpose()
}
