//! The list of operations that a user builds.

use bytes::Bytes;

use super::op::Op;
use super::operation::Operation::{self, *};
use crate::format::BLOCK;
use crate::format::keys::Table;
use crate::ranges::{push_joined, round_inward, slice};
use crate::{Compression, Condition, Error, Lifetime, Result};

/// Operations on one collection, done in order and as a whole or not at all. Each sees the effect
/// of those before it.
///
/// Building one cannot fail; [`Store::submit`](crate::Store::submit) reports what is wrong with
/// it. An operation on a missing object is an error unless it says that it creates the object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Transaction {
    ops: Vec<Op>,
}

pub(crate) fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Transaction {
    pub(crate) fn ops(&self) -> &[Op] {
        &self.ops
    }

    /// Gives back `refusal` once `sync` has made durable the collections that it may rest on, or
    /// else the failure of that.
    pub(crate) fn confirm_refusal(
        &self,
        collection: &str,
        refusal: Error,
        sync: impl FnMut(&str) -> Result<()>,
    ) -> Error {
        let sources = self.ops.iter().filter_map(|op| op.operation.source());
        sources.chain([collection]).try_for_each(sync).err().unwrap_or(refusal)
    }

    /// An empty transaction. Submitted as it is, it commits after all before it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether it has no operations.
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// Adds an operation, as the method of its name does.
    pub fn push(&mut self, operation: Operation) -> &mut Self {
        self.ops.push(operation.into());
        self
    }

    /// Creates the collection that the transaction is submitted to. Fails if it exists.
    pub fn create_collection(&mut self) -> &mut Self {
        self.push(CreateCollection)
    }

    /// Removes the collection. Fails unless it is empty.
    pub fn remove_collection(&mut self) -> &mut Self {
        self.push(RemoveCollection)
    }

    /// Sets how the collection's new data is compressed. `None` follows the store.
    pub fn set_compression(&mut self, compression: Option<Compression>) -> &mut Self {
        self.push(SetCompression { compression })
    }

    /// Limits what the collection [uses](crate::CollectionUsage::charged). A transaction that would
    /// take it past that fails with [`OverQuota`](crate::ErrorKind::OverQuota), and one that adds
    /// nothing never does. A collection's first quota reads all its metadata.
    pub fn set_quota(&mut self, quota: Option<u64>) -> &mut Self {
        self.push(SetQuota { quota })
    }

    /// Fails the transaction with [`ConditionFailed`](crate::ErrorKind::ConditionFailed) unless
    /// `condition` holds of the object at this point.
    ///
    /// ```
    /// # use bluestore::{Condition, ErrorKind, MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("c", Transaction::new().create_collection().touch("lock"))?;
    ///
    /// let mut take = Transaction::new();
    /// take.require("lock", Condition::attribute("owner", None)).attr_set("lock", "owner", "me");
    /// store.commit("c", &take)?;
    /// let refusal = store.commit("c", &take).unwrap_err();
    /// assert!(matches!(refusal.kind(), ErrorKind::ConditionFailed(_)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn require(&mut self, name: impl AsRef<[u8]>, condition: Condition) -> &mut Self {
        self.push(Require { name: owned(name), condition })
    }

    /// Makes `number` the [version](crate::Store::version) of each object that the operations after
    /// this one make or change, so that copies in several stores can agree on it. It differs from
    /// all versions that the store chooses. Never use one number for two states of an object.
    pub fn assign_version(&mut self, number: u64) -> &mut Self {
        self.push(AssignVersion { number })
    }

    /// Says how long the data will stay that the operations after this one write. The allocator and
    /// the device find it in the [`Tag`](crate::Tag) of their requests. It is not stored.
    pub fn hint_lifetime(&mut self, lifetime: Lifetime) -> &mut Self {
        self.push(HintLifetime { lifetime })
    }

    /// Lets the operations after this one go on where they need a block that cannot be read, as a
    /// write to a part of it does. What they would have made of that block is then
    /// [lost](Self::mark_lost). It is for a replica, which must keep in step and can be repaired later.
    pub fn tolerate_damage(&mut self) -> &mut Self {
        self.push(TolerateDamage)
    }

    /// Makes each 4 KiB block of the object that the range touches fail its checksum, until it is
    /// overwritten whole. A copy of a damaged object can so be as damaged, rather than read as zeros.
    /// The object keeps its size. The blocks take space, and count towards the transaction's size, as
    /// if they were written. To replace a last, partial block, truncate the object to its start first.
    pub fn mark_lost(&mut self, name: impl AsRef<[u8]>, offset: u64, len: u64) -> &mut Self {
        self.push(MarkLost { name: owned(name), offset, len })
    }

    /// Creates the object unless it exists.
    pub fn touch(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(Touch { name: owned(name) })
    }

    /// Creates the object. Fails if it exists.
    pub fn create(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(Create { name: owned(name) })
    }

    /// Makes the object unchangeable, unless it is already: a transaction that would change or
    /// replace it fails with [`Frozen`](crate::ErrorKind::Frozen). It can still be read, cloned,
    /// renamed and removed. A clone of it is not frozen.
    ///
    /// ```
    /// # use bluestore::{ErrorKind, MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("c", Transaction::new().create_collection().write("disk", 0, "data"))?;
    /// store.commit("c", Transaction::new().clone_object("disk", "monday").freeze("monday"))?;
    ///
    /// let refusal = store.commit("c", Transaction::new().write("monday", 0, "x")).unwrap_err();
    /// assert!(matches!(refusal.kind(), ErrorKind::Frozen));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn freeze(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(Freeze { name: owned(name), id: None })
    }

    /// Lets a frozen object change again. It loses its [`FreezeId`](crate::FreezeId) for good.
    pub fn thaw(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(Thaw { name: owned(name) })
    }

    /// Makes way for another object: removes this one if it exists, and fails if it is frozen.
    pub fn vacate(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.require(&name, Condition::NotFrozen).touch(&name).remove(name)
    }

    /// Removes the object with its data, attributes and omap. It needs no free space. The space of
    /// a [large](crate::Options::step_size) one comes back in the background.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(Remove { name: owned(name) })
    }

    /// Writes `data`, creating the object and extending it as needed. Empty data extends nothing.
    ///
    /// Whole allocation units from an [`AlignedBuf`](crate::blockdev::AlignedBuf) go to the device
    /// without a copy.
    pub fn write(
        &mut self,
        name: impl AsRef<[u8]>,
        offset: u64,
        data: impl Into<Bytes>,
    ) -> &mut Self {
        self.push(Write { name: owned(name), offset, data: data.into() })
    }

    /// Like [`write`](Self::write), but each whole block of zeros in `data` becomes a hole.
    ///
    /// ```
    /// # use bluestore::Transaction;
    /// let mut txn = Transaction::new();
    /// txn.write_sparse("a", 4000, vec![0; 5000]);
    /// let mut same = Transaction::new();
    /// same.write("a", 4000, vec![0; 96]).zero("a", 4096, 4096).write("a", 8192, vec![0; 808]);
    /// assert_eq!(txn, same);
    /// ```
    pub fn write_sparse(
        &mut self,
        name: impl AsRef<[u8]>,
        offset: u64,
        data: impl Into<Bytes>,
    ) -> &mut Self {
        let data = data.into();
        let Some(end) = offset.checked_add(data.len() as u64).filter(|&end| end < u64::MAX - BLOCK)
        else {
            // This is refused, as any write past the limit is.
            return self.write(name, offset, data);
        };
        let mut holes = Vec::new();
        for start in round_inward(&(offset..end), BLOCK).step_by(BLOCK as usize) {
            if data[(start - offset) as usize..][..BLOCK as usize] == [0; BLOCK as usize] {
                push_joined(&mut holes, start..start + BLOCK);
            }
        }
        let mut done = offset;
        for hole in holes {
            if done < hole.start {
                self.write(&name, done, slice(&data, offset, &(done..hole.start)));
            }
            self.zero(&name, hole.start, hole.end - hole.start);
            done = hole.end;
        }
        if done < end || data.is_empty() {
            self.write(name, done, slice(&data, offset, &(done..end)));
        }
        self
    }

    /// Like a write of zeros, but frees the space of the range.
    pub fn zero(&mut self, name: impl AsRef<[u8]>, offset: u64, len: u64) -> &mut Self {
        self.push(Zero { name: owned(name), offset, len })
    }

    /// Cuts the object to `size`, or extends it with a hole. Cut bytes never come back.
    pub fn truncate(&mut self, name: impl AsRef<[u8]>, size: u64) -> &mut Self {
        self.push(Truncate { name: owned(name), size })
    }

    /// Gives the object a new name. Fails if an object has that name.
    pub fn rename(&mut self, name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> &mut Self {
        self.push(Rename { name: owned(name), target: owned(target) })
    }

    /// Creates or replaces `target` as a copy of the object's data, attributes and omap. The data
    /// is shared until either side changes it, at a cost that does not depend on its size.
    pub fn clone_object(&mut self, name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> &mut Self {
        self.push(CloneObject { name: owned(name), target: owned(target) })
    }

    /// Copies `len` bytes of the object into `target`, creating and extending that as a write
    /// would. Fails if the range is not within the source. The ranges may overlap.
    ///
    /// Whole allocation units are shared if the offsets differ by a multiple of the unit, and
    /// compressed ones if by a multiple of 64 KiB. The rest is read and written again.
    pub fn clone_range(
        &mut self,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
        target: impl AsRef<[u8]>,
        target_offset: u64,
    ) -> &mut Self {
        self.push(CloneRange {
            name: owned(name),
            offset,
            len,
            target: owned(target),
            target_offset,
        })
    }

    /// Like [`rename`](Self::rename), for an object of another collection, which loses it in the
    /// same atomic step.
    ///
    /// This and the next two methods cost the same in collections of any size, but more than their
    /// plain forms: even [`submit`](crate::Store::submit) waits until the transaction is durable, and
    /// its collection's cache starts afresh. So put many into one transaction.
    ///
    /// ```
    /// # use bluestore::{MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// store.commit("inbox", Transaction::new().create_collection().write("a", 0, "hi").touch("b"))?;
    ///
    /// let mut txn = Transaction::new();
    /// txn.create_collection().rename_from("inbox", "a", "a").clone_object_from("inbox", "b", "b");
    /// store.commit("done", &txn)?;
    /// assert_eq!(store.read("done", "a", 0, 9)?, "hi");
    /// assert!(!store.exists("inbox", "a")? && store.exists("inbox", "b")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rename_from(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> &mut Self {
        self.push(RenameFrom {
            collection: collection.into(),
            name: owned(name),
            target: owned(target),
        })
    }

    /// Like [`clone_object`](Self::clone_object), for an object of another collection. The clone has it as
    /// it was at one moment of the call.
    pub fn clone_object_from(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> &mut Self {
        let (collection, name, target) = (collection.into(), owned(name), owned(target));
        self.push(CloneObjectFrom { collection, name, target })
    }

    /// Like [`clone_range`](Self::clone_range), for an object of another collection.
    pub fn clone_range_from(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        offset: u64,
        len: u64,
        target: impl AsRef<[u8]>,
        target_offset: u64,
    ) -> &mut Self {
        let (collection, name, target) = (collection.into(), owned(name), owned(target));
        self.push(CloneRangeFrom { collection, name, offset, len, target, target_offset })
    }

    /// Sets one attribute.
    pub fn attr_set(
        &mut self,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.push(AttrSet { name: owned(name), key: owned(key), value: value.into() })
    }

    /// Removes one attribute, if it is there.
    pub fn attr_remove(&mut self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(AttrRemove { name: owned(name), key: owned(key) })
    }

    /// Removes all attributes.
    pub fn attr_clear(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(AttrClear { name: owned(name) })
    }

    /// Sets one key of the omap.
    pub fn omap_set(
        &mut self,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.push(OmapSet { name: owned(name), key: owned(key), value: value.into() })
    }

    /// Removes one key of the omap, if it is there.
    pub fn omap_remove(&mut self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> &mut Self {
        self.push(OmapRemove { name: owned(name), key: owned(key) })
    }

    /// Removes the omap's keys from `first` up to but not including `end`.
    pub fn omap_remove_range(
        &mut self,
        name: impl AsRef<[u8]>,
        first: impl AsRef<[u8]>,
        end: impl AsRef<[u8]>,
    ) -> &mut Self {
        self.push(OmapRemoveRange { name: owned(name), first: owned(first), end: owned(end) })
    }

    /// Removes the omap's keys and its header.
    pub fn omap_clear(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.push(OmapClear { name: owned(name) })
    }

    /// Sets the omap's header.
    pub fn omap_set_header(
        &mut self,
        name: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.push(OmapSetHeader { name: owned(name), value: value.into() })
    }

    /// Sets one key of either table.
    pub fn set(
        &mut self,
        name: impl AsRef<[u8]>,
        table: Table,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        match table {
            Table::Attributes => self.attr_set(name, key, value),
            Table::Omap => self.omap_set(name, key, value),
        }
    }
}

impl FromIterator<Operation> for Transaction {
    fn from_iter<I: IntoIterator<Item = Operation>>(operations: I) -> Self {
        Self { ops: operations.into_iter().map(Op::from).collect() }
    }
}
