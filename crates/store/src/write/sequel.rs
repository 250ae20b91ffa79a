//! What a staged transaction leaves to steps.

use super::op::{Name, Op, Step};
use crate::Result;
use crate::format::keys::{Key, ObjectId};
use crate::format::records::Cut;
use crate::read::Storage;

#[derive(Default)]
pub(super) struct Sequel {
    /// The place of a clone that cannot be staged before steps have made a copy. Staging ends there.
    pub(super) wanted_copy: Option<usize>,
    pub(super) cuts: Vec<StartedCut>,
    /// The first step of each removal. After a step, the next.
    pub(super) steps: Vec<Op>,
}

impl Sequel {
    pub(super) fn is_empty(&self) -> bool {
        self.wanted_copy.is_none() && self.cuts.is_empty() && self.steps.is_empty()
    }
}

/// A cut that is recorded, and has all its shards left to drop.
pub(crate) struct StartedCut {
    pub(crate) object: ObjectId,
    pub(crate) cut: Cut,
}

impl StartedCut {
    pub(crate) fn first_step(&self) -> Op {
        Op::step(Name::Visible(self.cut.name.clone()), Step::of_cut(self.object, &self.cut))
    }

    /// Fails if a row that it will drop cannot be read.
    pub(super) fn read_through(&self, storage: &Storage) -> Result<()> {
        let mut rows = storage.scan(Key::shards(self.object, &self.cut.shards));
        rows.try_for_each(|row| row.map(drop)).map_err(|error| self.first_step().blame(error))
    }
}
