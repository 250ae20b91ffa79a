//! An operation as the write path has it: with the places of the objects that it names.
//!
//! A caller's objects are all listed in the transaction's collection. The store also has *hidden*
//! objects, which no listing shows and a mount removes: uploads, and clones on their way to another
//! collection.

use std::sync::Arc;

use bytes::Bytes;

use super::operation::Operation;
use crate::format::keys::{CollectionId, Id, Key};
use crate::format::records::CollectionRecord;
use crate::{Error, Limit, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Op {
    pub(crate) operation: Operation,
    /// Of its object and its target. A hidden object that is renamed replaces the target.
    pub(crate) places: [Place; 2],
    /// The collection that it is done in, if that is not the transaction's.
    pub(crate) elsewhere: Option<Arc<str>>,
}

/// Where an object's onode is. The default is under its name, in the transaction's collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub(super) collection: Option<CollectionRecord>,
    pub(super) hidden: Option<Id>,
}

/// An object. A hidden one is found by its place, and has its name only for errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Name<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) place: Place,
}

/// Checks every limit that the operations alone decide, and returns their size.
pub(super) fn measure(ops: &[Op]) -> Result<u64> {
    let sizes = ops.iter().map(|op| op.operation.measure().map_err(|error| op.blame(error)));
    let total = sizes.sum::<Result<u64>>()?;
    Limit::Transaction.check(total).map(|()| total)
}

impl From<Operation> for Op {
    fn from(operation: Operation) -> Self {
        Self::at(Default::default(), operation)
    }
}

impl Op {
    pub(crate) fn at(places: [Place; 2], operation: Operation) -> Self {
        Self { operation, places, elsewhere: None }
    }

    /// The collection that it takes an object from, or is done in.
    pub(super) fn other_collection(&self) -> Option<&str> {
        self.elsewhere.as_deref().or(self.operation.source())
    }

    /// Its object and its target.
    pub(super) fn objects(&self) -> [Option<Name<'_>>; 2] {
        let names = self.operation.names();
        [0, 1].map(|nth| Some(Name { bytes: names[nth]?, place: self.places[nth] }))
    }

    /// The listed objects of its collection that it reads or changes.
    pub(super) fn names(&self) -> impl Iterator<Item = &Bytes> {
        let names = self.operation.names().into_iter().zip(self.places);
        names.filter_map(|(name, place)| name.filter(|_| place == Place::default()))
    }

    /// Says in `error` that it came from this operation.
    pub(super) fn blame(&self, error: Error) -> Error {
        let method = self.operation.clone().without_source().into();
        match self.objects() {
            [Some(object), _] => object.blame(method, error),
            _ => error.during(method),
        }
    }
}

impl Place {
    pub(crate) fn hidden(id: Id) -> Self {
        Self { collection: None, hidden: Some(id) }
    }
}

impl<'a> Name<'a> {
    pub(super) fn listed(bytes: &'a [u8]) -> Self {
        Self { bytes, place: Place::default() }
    }

    /// The key of its onode, if it is in `collection`.
    pub(super) fn key(self, collection: CollectionId) -> Key {
        match self.place.hidden {
            Some(id) => Key::upload(collection, id),
            None => Key::onode(collection, self.bytes),
        }
    }

    pub(super) fn blame(self, method: &'static str, error: Error) -> Error {
        let is_upload = self.place.hidden.is_some() && self.place.collection.is_none();
        error.during(if is_upload { "upload" } else { method }).on_object(self.bytes)
    }
}
