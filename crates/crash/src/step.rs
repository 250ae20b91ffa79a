//! What a workload is made of. All of it is small and prints on a line.

use std::ops::Range;

use bluestore::{Bytes, Compression, Condition, Transaction};
use fastrand::Rng;

/// The name of a collection or an object, or a key. For one made at run time, use
/// [`String::leak`].
pub type Name = &'static str;

/// Bytes, as their seed and length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Data {
    /// Bytes that do not compress.
    Noise(u16, u64),
    /// Bytes that compress to about a quarter.
    Text(u16, u64),
    /// Mostly zeros. A transaction or an upload makes holes of them.
    Sparse(u16, u64),
}

/// One call of the store, or a few that belong together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Submits a transaction to a collection, and goes on.
    Submit(Name, Vec<Op>),
    /// Commits a transaction to a collection, and waits.
    Commit(Name, Vec<Op>),
    /// Moves the objects up to the last name from the first collection to the second.
    Split(Name, Name, Name),
    /// Moves all of the first collection into the second.
    Merge(Name, Name),
    /// Abandons any upload, and starts one to this collection and object.
    StartUpload(Name, Name),
    /// Adds a hole of this length to the upload, and then data.
    Append(u64, Data),
    /// Finishes the upload.
    FinishUpload,
    /// Starts to read a range of an object. The result is collected some steps later.
    Read(Name, Name, Range<u64>),
    /// Makes every other kind of read of a collection and one object, within a range.
    Probe(Name, Name, Range<u64>),
    /// Waits until all transactions are done.
    Drain,
    /// Does nothing for a moment, so that background work gets ahead.
    Idle,
    /// Takes a snapshot of a collection. It is compared and dropped when a few more have been taken.
    Snapshot(Name),
    /// Compares the oldest snapshot with what its collection held, and drops it.
    EndSnapshot,
    /// Requires the version that was taken last, and then takes that of this object.
    Version(Name, Name),
    /// Writes to an object at an offset, as to a file, and flushes. It must not cross a MiB.
    WriteFile(Name, Name, u64, Data),
    /// Adds a range of an object to the upload.
    AppendClone(Name, Name, Range<u64>),
    /// Lists how the second object differs from the first.
    Diff(Place, Place),
    /// Takes a few steps of the mover.
    Defrag,
    /// Does what an incremental import does, in one atomic step.
    Restore(Restore),
}

/// A collection, and the name of an object in it.
pub type Place = (Name, Name);

/// See [`Step::Restore`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restore {
    /// What both new objects are clones of.
    pub base: Place,
    /// What is written to them, and at which offset.
    pub change: (u64, Data),
    /// Where they go. The second is frozen.
    pub targets: [Place; 2],
    /// What is removed, if it exists.
    pub removal: Place,
}

/// An operation of a [`Transaction`], named for its method there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op {
    /// Creates the collection.
    CreateCollection,
    /// Removes the collection.
    RemoveCollection,
    /// Sets the collection's compression.
    SetCompression(Option<Compression>),
    /// Sets the collection's quota.
    SetQuota(Option<u64>),
    /// Changes an object.
    Object(Name, ObjectOp),
    /// Renames or clones an object of the collection that is named first. It must be the first
    /// operation of its transaction, since the store looks at the source before all else.
    From(Name, Name, ObjectOp),
}

/// An operation on one object, named for its method of [`Transaction`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ObjectOp {
    /// Creates the object unless it exists.
    Touch,
    /// Creates the object.
    Create,
    /// Removes the object.
    Remove,
    /// Writes at an offset.
    Write(u64, Data),
    /// Zeroes a range.
    Zero(Range<u64>),
    /// Sets the size.
    Truncate(u64),
    /// Renames the object.
    Rename(Name),
    /// Clones the object to a target.
    Clone(Name),
    /// Clones a range to a target, at an offset.
    CloneRange(Range<u64>, Name, u64),
    /// Sets an attribute.
    AttrSet(Name, Data),
    /// Removes an attribute.
    AttrRemove(Name),
    /// Removes all attributes.
    AttrClear,
    /// Sets an omap key.
    OmapSet(Name, Data),
    /// Sets this many numbered omap keys.
    OmapFill(u32),
    /// Removes an omap key.
    OmapRemove(Name),
    /// Removes a range of omap keys.
    OmapRemoveRange(Range<Name>),
    /// Removes the omap's keys and header.
    OmapClear,
    /// Sets the omap's header.
    OmapSetHeader(Data),
    /// Requires that the object exists, or that it does not.
    RequireExistence(bool),
    /// Requires the value of an attribute.
    RequireAttr(Name, Option<Data>),
    /// Requires the value of an omap key.
    RequireOmap(Name, Option<Data>),
    /// Freezes the object.
    Freeze,
    /// Thaws the object.
    Thaw,
}

impl Data {
    pub(crate) fn len(self) -> u64 {
        let (Self::Noise(_, len) | Self::Text(_, len) | Self::Sparse(_, len)) = self;
        len
    }

    pub(crate) fn bytes(self) -> Bytes {
        let mut bytes = vec![b'.'; self.len() as usize];
        match self {
            Self::Noise(seed, _) => Rng::with_seed(seed.into()).fill(&mut bytes),
            Self::Sparse(seed, _) => {
                let mut rng = Rng::with_seed(seed.into());
                bytes.fill(0);
                bytes.chunks_mut(9000).for_each(|part| part[rng.usize(..part.len())] = rng.u8(..));
            }
            Self::Text(seed, _) => {
                let mut rng = Rng::with_seed(seed.into());
                for line in bytes.chunks_mut(256) {
                    let noisy = line.len().div_ceil(4);
                    rng.fill(&mut line[..noisy]);
                }
            }
        }
        bytes.into()
    }
}

pub(crate) fn numbered_keys(count: u32) -> impl Iterator<Item = String> {
    (0..count).map(|number| format!("k{number}"))
}

/// The store's transaction for these operations.
pub fn transaction(ops: &[Op]) -> Transaction {
    let mut txn = Transaction::new();
    for op in ops {
        match op {
            Op::CreateCollection => txn.create_collection(),
            Op::RemoveCollection => txn.remove_collection(),
            Op::SetCompression(compression) => txn.set_compression(*compression),
            Op::SetQuota(quota) => txn.set_quota(*quota),
            Op::Object(name, change) => add_change(&mut txn, name, change.clone()),
            Op::From(from, name, ObjectOp::Rename(target)) => txn.rename_from(from, name, target),
            Op::From(from, name, ObjectOp::Clone(target)) => {
                txn.clone_object_from(from, name, target)
            }
            Op::From(from, name, ObjectOp::CloneRange(range, target, to)) => {
                txn.clone_range_from(from, name, range.start, range.end - range.start, target, *to)
            }
            Op::From(.., change) => panic!("{change:?} is neither a rename nor a clone"),
        };
    }
    txn
}

fn add_change(txn: &mut Transaction, name: Name, change: ObjectOp) -> &mut Transaction {
    match change {
        ObjectOp::Touch => txn.touch(name),
        ObjectOp::Freeze => txn.freeze(name),
        ObjectOp::Thaw => txn.thaw(name),
        ObjectOp::Create => txn.create(name),
        ObjectOp::Remove => txn.remove(name),
        ObjectOp::Write(offset, data @ Data::Sparse(..)) => {
            txn.write_sparse(name, offset, data.bytes())
        }
        ObjectOp::Write(offset, data) => txn.write(name, offset, data.bytes()),
        ObjectOp::Zero(range) => txn.zero(name, range.start, range.end - range.start),
        ObjectOp::Truncate(size) => txn.truncate(name, size),
        ObjectOp::Rename(target) => txn.rename(name, target),
        ObjectOp::Clone(target) => txn.clone_object(name, target),
        ObjectOp::CloneRange(range, target, to) => {
            txn.clone_range(name, range.start, range.end - range.start, target, to)
        }
        ObjectOp::AttrSet(key, value) => txn.attr_set(name, key, value.bytes()),
        ObjectOp::AttrRemove(key) => txn.attr_remove(name, key),
        ObjectOp::AttrClear => txn.attr_clear(name),
        ObjectOp::OmapSet(key, value) => txn.omap_set(name, key, value.bytes()),
        ObjectOp::OmapFill(count) => {
            numbered_keys(count).fold(txn, |txn, key| txn.omap_set(name, key, Bytes::new()))
        }
        ObjectOp::OmapRemove(key) => txn.omap_remove(name, key),
        ObjectOp::OmapRemoveRange(keys) => txn.omap_remove_range(name, keys.start, keys.end),
        ObjectOp::OmapClear => txn.omap_clear(name),
        ObjectOp::OmapSetHeader(value) => txn.omap_set_header(name, value.bytes()),
        ObjectOp::RequireExistence(true) => txn.require(name, Condition::Exists),
        ObjectOp::RequireExistence(false) => txn.require(name, Condition::Absent),
        ObjectOp::RequireAttr(key, value) => {
            txn.require(name, Condition::attribute(key, value.map(Data::bytes)))
        }
        ObjectOp::RequireOmap(key, value) => {
            txn.require(name, Condition::omap(key, value.map(Data::bytes)))
        }
    }
}
