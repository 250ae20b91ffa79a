//! The steps in which a large object is cloned, cut or removed. [`long`](super::long) takes them.

use std::ops::Range;

use bytes::Bytes;

use super::op::{Name, Place};
use crate::format::keys::{Id, Key, ObjectId};
use crate::format::records::Cut;
use crate::read::Storage;
use crate::{Error, Result};

/// A small transaction of its own, on one object.
pub(crate) struct Step {
    name: Bytes,
    place: Place,
    pub(super) work: Work,
}

pub(super) enum Work {
    /// Shares the first shards from an offset on with a hidden object.
    Clone { copy: Id, from: u64 },
    /// Drops the first of these shards.
    Drop { shards: Range<Key>, then: AfterDrop },
    /// Removes the object, or starts to.
    Remove,
}

/// What becomes of an object when all those shards are gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterDrop {
    Resize(u64),
    Remove,
}

/// What a staged transaction leaves to steps.
#[derive(Default)]
pub(super) struct RemainingSteps {
    /// The index of a clone that cannot be staged before steps have made a copy. Staging ends there.
    pub(super) wanted_copy: Option<usize>,
    /// The first step of each cut.
    pub(super) cuts: Vec<Step>,
    /// The first step of each removal. After a step, the next.
    pub(super) steps: Vec<Step>,
}

impl RemainingSteps {
    pub(super) fn is_empty(&self) -> bool {
        self.wanted_copy.is_none() && self.cuts.is_empty() && self.steps.is_empty()
    }
}

impl Step {
    pub(super) fn new(object: Name<'_>, work: Work) -> Self {
        Self { name: Bytes::copy_from_slice(object.bytes), place: object.place, work }
    }

    /// The first step of a cut that is recorded.
    pub(crate) fn of_cut(object: ObjectId, cut: &Cut) -> Self {
        let (shards, then) = (Key::shards(object, &cut.shards), AfterDrop::Resize(cut.size));
        Self { name: cut.name.clone(), place: Place::default(), work: Work::Drop { shards, then } }
    }

    pub(super) fn object(&self) -> Name<'_> {
        Name { bytes: &self.name, place: self.place }
    }

    pub(super) fn only_removes(&self) -> bool {
        !matches!(self.work, Work::Clone { .. })
    }

    pub(super) fn blame(&self, error: Error) -> Error {
        self.object().blame(if self.only_removes() { "truncate" } else { "clone_object" }, error)
    }

    /// Fails if a row cannot be read that this and the following steps will drop.
    pub(super) fn check_readable(&self, storage: &Storage) -> Result<()> {
        let Work::Drop { shards, .. } = &self.work else { return Ok(()) };
        let mut rows = storage.scan(shards.clone());
        rows.try_for_each(|row| row.map(drop)).map_err(|error| self.blame(error))
    }
}
