//! Finds a collection's rows and blocks as they are at one moment.
//!
//! It looks, from the top, at the transaction being staged, if any; the transactions in flight; and
//! the storage. The storage changes meanwhile, but only where the transactions in flight hide it.

use std::ops::Range;

use bytes::Bytes;

use super::fetched::Fetched;
use super::storage::Storage;
use crate::cache::Scope;
use crate::collection::{InFlight, Overlay, RowChanges, Rows};
use crate::format::keys::Key;
use crate::format::layout::Layout;
use crate::format::records::{CollectionRecord, Onode};
use crate::{ErrorKind, Result, Tag};

#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    storage: &'a Storage,
    layout: &'a Layout,
    in_flight: &'a InFlight,
    staged: Option<&'a Overlay>,
    /// For a reader, who must not wait for the key-value store: what stands in for that.
    fetched: Option<(&'a RowChanges, &'a Fetched)>,
}

impl<'a> Lookup<'a> {
    pub(crate) fn new(storage: &'a Storage, layout: &'a Layout, in_flight: &'a InFlight) -> Self {
        Self { storage, layout, in_flight, staged: None, fetched: None }
    }

    /// The same, with the rows of the key-value store taken from `fetched`, under `retired`.
    pub(crate) fn in_memory(self, retired: &'a RowChanges, fetched: &'a Fetched) -> Self {
        Self { fetched: Some((retired, fetched)), ..self }
    }

    /// Whether all that was looked up so far is true. If not, the reader will look again.
    pub(super) fn is_complete(self) -> bool {
        self.fetched.is_none_or(|(_, fetched)| fetched.is_complete())
    }

    /// Whether so much is missing that a walk should stop and have it fetched.
    pub(super) fn lacks_much(self) -> bool {
        self.fetched.is_some_and(|(_, fetched)| fetched.lacks_much())
    }

    /// The same, with a transaction's changes so far on top, or a snapshot's saved rows.
    pub(crate) fn under(self, staged: &'a Overlay) -> Self {
        Self { staged: Some(staged), ..self }
    }

    pub(crate) fn storage(self) -> &'a Storage {
        self.storage
    }

    pub(crate) fn layout(self) -> &'a Layout {
        self.layout
    }

    pub(crate) fn scope(self) -> Scope {
        self.in_flight.scope()
    }

    pub(super) fn data_tag(self) -> Tag {
        self.in_flight.data_tag()
    }

    fn overlays(self) -> impl Iterator<Item = &'a Overlay> {
        self.staged.into_iter().chain([self.in_flight.overlay()])
    }

    pub(crate) fn row(self, key: &Key) -> Result<Option<Bytes>> {
        match (self.overlays().find_map(|overlay| overlay.rows().get(key)), self.fetched) {
            (Some(decided), _) => Ok(decided),
            (None, None) => self.storage.row(self.scope(), key),
            (None, Some((retired, fetched))) => {
                Ok(retired.get(key).unwrap_or_else(|| fetched.row(self.storage, self.scope(), key)))
            }
        }
    }

    /// The rows of a range within one prefix.
    pub(crate) fn scan(self, range: Range<Key>) -> Rows<'a> {
        self.scan_expecting(range, 16)
    }

    /// The same, for a caller who is likely to take so many rows.
    pub(super) fn scan_expecting(self, range: Range<Key>, rows: usize) -> Rows<'a> {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let stored = move |range| match self.fetched {
            Some((retired, fetched)) => retired.scan(range, move |range| fetched.scan(range, rows)),
            None => self.storage.scan(range),
        };
        let submitted = move |range| self.in_flight.overlay().rows().scan(range, stored);
        match self.staged {
            Some(staged) => staged.rows().scan(range, submitted),
            None => submitted(range),
        }
    }

    /// A block that is being written, and so must not be read from below.
    pub(crate) fn block_in_flight(self, address: u64) -> Option<Bytes> {
        self.overlays().find_map(|overlay| overlay.block(address))
    }

    /// As the submitted transactions leave it.
    pub(crate) fn collection(self) -> Result<CollectionRecord> {
        Ok(self.in_flight.record().ok_or(ErrorKind::NoSuchCollection)?)
    }

    pub(crate) fn onode(self, key: &Key) -> Result<Option<Onode>> {
        self.row(key)?.map(|row| Onode::decode(&row)).transpose()
    }
}
