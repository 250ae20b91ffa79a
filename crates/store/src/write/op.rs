//! One operation of a transaction, and the limits on it.

use std::ops::Range;

use bytes::Bytes;

use crate::format::keys::{CollectionId, Id, Key, ObjectId, Table};
use crate::format::records::Cut;
use crate::{Compression, Condition, Error, Limit, Result};

#[derive(Clone, Debug)]
pub(crate) enum Op {
    CreateCollection,
    RemoveCollection,
    SetCompression(Option<Compression>),
    AssignVersion(u64),
    Object(Name, Change),
    /// A rename or a clone of an object in the named collection.
    From(Box<str>, Bytes, Change),
}

#[derive(Clone, Debug)]
pub(crate) enum Name {
    Visible(Bytes),
    /// A hidden object, and the name that it will have or had.
    Upload(Id, Bytes),
    /// The key of an onode in another collection, and the name that the caller gave.
    Foreign(Box<Key>, Bytes),
}

#[derive(Clone, Debug)]
pub(crate) enum Change {
    Touch,
    Create,
    Remove,
    Write {
        offset: u64,
        data: Bytes,
    },
    Zero {
        offset: u64,
        len: u64,
    },
    Truncate {
        size: u64,
    },
    Set {
        table: Table,
        key: Bytes,
        value: Bytes,
    },
    Unset {
        table: Table,
        key: Bytes,
    },
    Clear {
        table: Table,
    },
    OmapRemoveRange {
        first: Bytes,
        end: Bytes,
    },
    OmapSetHeader {
        value: Bytes,
    },
    CloneTo {
        target: Name,
        /// The hidden object that steps have given the data already.
        copy: Option<Id>,
    },
    CloneRangeTo {
        offset: u64,
        len: u64,
        target: Name,
        target_offset: u64,
    },
    RenameTo {
        target: Name,
    },
    /// A rename that removes a live target.
    Replace {
        target: Name,
    },
    Require(Condition),
    Step(Box<Step>),
}

/// A part of a change to a large object.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// Shares the first shards from an offset on with a hidden object.
    Clone { copy: Id, from: u64 },
    /// Drops the first of these shards.
    Drop { shards: Range<Key>, then: AfterDrop },
}

/// What becomes of an object when all those shards are gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AfterDrop {
    Resize(u64),
    Remove,
}

impl Step {
    pub(crate) fn of_cut(object: ObjectId, cut: &Cut) -> Self {
        Self::Drop { shards: Key::shards(object, &cut.shards), then: AfterDrop::Resize(cut.size) }
    }
}

pub(crate) fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Checks every limit that the operations alone decide, and returns their size.
pub(super) fn measure(ops: &[Op]) -> Result<u64> {
    let mut total = 0;
    for op in ops {
        let (name, change) = match op {
            Op::Object(name, change) => (name.bytes(), change),
            Op::From(_, name, change) => (&name[..], change),
            _ => continue,
        };
        let size = Limit::ObjectName.measure(name).and_then(|_| change.measure());
        total += size.map_err(|error| op.blame(error))?;
    }
    Limit::Transaction.check(total).map(|()| total)
}

impl Op {
    pub(crate) fn step(name: Name, step: Step) -> Self {
        Self::Object(name, Change::Step(Box::new(step)))
    }

    /// The visible objects that it reads or changes.
    pub(super) fn names(&self) -> impl Iterator<Item = &Bytes> {
        let both = match self {
            Self::Object(name, change) => [Some(name), change.target()],
            _ => [None, None],
        };
        both.into_iter().filter_map(|name| match name? {
            Name::Visible(name) => Some(name),
            Name::Upload(..) | Name::Foreign(..) => None,
        })
    }

    /// The objects that it may change, as a reader sees them.
    pub(super) fn changed(&self) -> impl Iterator<Item = &Name> {
        let both = match self {
            Self::Object(_, Change::Require(_) | Change::Step(_)) => [None, None],
            Self::Object(
                _,
                Change::CloneTo { target, .. } | Change::CloneRangeTo { target, .. },
            ) => [None, Some(target)],
            Self::Object(name, change) => [Some(name), change.target()],
            _ => [None, None],
        };
        both.into_iter().flatten()
    }

    /// Whether it may change what the visible object `name` holds.
    pub(super) fn changes(&self, name: &Name) -> bool {
        self.changed().any(|own| matches!(own, Name::Visible(own) if own == name.bytes()))
    }

    /// Says in `error` that it came from this operation.
    pub(crate) fn blame(&self, error: Error) -> Error {
        match self {
            Self::CreateCollection => error.during("create_collection"),
            Self::RemoveCollection => error.during("remove_collection"),
            Self::SetCompression(_) => error.during("set_compression"),
            Self::AssignVersion(_) => error.during("assign_version"),
            Self::Object(Name::Upload(_, name), _) => error.during("upload").on_object(name),
            Self::Object(name, change) => error.during(change.name()).on_object(name.bytes()),
            Self::From(_, name, change) => error.during(change.name()).on_object(name),
        }
    }
}

impl Name {
    pub(crate) fn bytes(&self) -> &[u8] {
        let (Self::Visible(name) | Self::Upload(_, name) | Self::Foreign(_, name)) = self;
        name
    }

    /// The key of its onode, for a transaction of `collection`.
    pub(super) fn key(&self, collection: CollectionId) -> Key {
        match self {
            Self::Visible(name) => Key::onode(collection, name),
            Self::Upload(id, _) => Key::upload(collection, *id),
            Self::Foreign(key, _) => (**key).clone(),
        }
    }

    fn measure(&self) -> Result<u64> {
        Limit::ObjectName.measure(self.bytes())
    }
}

impl Change {
    fn target(&self) -> Option<&Name> {
        match self {
            Self::CloneTo { target, .. }
            | Self::CloneRangeTo { target, .. }
            | Self::RenameTo { target }
            | Self::Replace { target } => Some(target),
            _ => None,
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Touch => "touch",
            Self::Create => "create",
            Self::Remove => "remove",
            Self::Write { .. } => "write",
            Self::Zero { .. } => "zero",
            Self::Truncate { .. } => "truncate",
            Self::Set { table: Table::Attributes, .. } => "attr_set",
            Self::Set { table: Table::Omap, .. } => "omap_set",
            Self::Unset { table: Table::Attributes, .. } => "attr_remove",
            Self::Unset { table: Table::Omap, .. } => "omap_remove",
            Self::Clear { table: Table::Attributes } => "attr_clear",
            Self::Clear { table: Table::Omap } => "omap_clear",
            Self::OmapRemoveRange { .. } => "omap_remove_range",
            Self::OmapSetHeader { .. } => "omap_set_header",
            Self::CloneTo { .. } => "clone_object",
            Self::CloneRangeTo { .. } => "clone_range",
            Self::RenameTo { .. } | Self::Replace { .. } => "rename",
            Self::Require(_) => "require",
            Self::Step(step) => match **step {
                Step::Clone { .. } => "clone_object",
                Step::Drop { .. } => "truncate",
            },
        }
    }

    fn measure(&self) -> Result<u64> {
        let within = |offset: &u64, len: u64| Limit::ObjectSize.check(offset.saturating_add(len));
        match self {
            Self::Touch | Self::Create | Self::Remove | Self::Clear { .. } | Self::Step(_) => Ok(0),
            Self::Require(Condition::Attribute { key, .. }) => Limit::AttributeName.measure(key),
            Self::Require(Condition::Omap { key, .. }) => Limit::OmapKey.measure(key),
            Self::Require(_) => Ok(0),
            Self::Write { offset, data } => {
                within(offset, data.len() as u64).and_then(|()| Limit::Transaction.measure(data))
            }
            Self::Zero { offset, len } => within(offset, *len).map(|()| 0),
            Self::Truncate { size } => within(size, 0).map(|()| 0),
            Self::Set { table, key, value } => {
                Ok(table.key_limit().measure(key)? + table.value_limit().measure(value)?)
            }
            Self::Unset { table, key } => table.key_limit().measure(key),
            Self::OmapRemoveRange { first, end } => {
                Ok(Limit::OmapKey.measure(first)? + Limit::OmapKey.measure(end)?)
            }
            Self::OmapSetHeader { value } => Limit::OmapValue.measure(value),
            Self::CloneRangeTo { len, target, target_offset, .. } => {
                within(target_offset, *len).and_then(|()| target.measure()).map(|_| 0)
            }
            Self::CloneTo { target, .. } | Self::RenameTo { target } | Self::Replace { target } => {
                target.measure().map(|_| 0)
            }
        }
    }
}
