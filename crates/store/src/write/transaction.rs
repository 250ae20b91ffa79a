//! The list of operations that a user builds.

use bytes::Bytes;

use super::op::{Change, Name, Op, owned};
use super::sparse::sparse_changes;
use crate::format::keys::Table;
use crate::{Compression, Condition};

/// Operations on one collection, done in order and as a whole or not at all. Each sees the effect
/// of those before it.
///
/// Building one cannot fail; [`Store::submit`](crate::Store::submit) reports what is wrong with
/// it. An operation on a missing object is an error unless it says that it creates the object.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    ops: Vec<Op>,
}

fn visible(name: impl AsRef<[u8]>) -> Name {
    Name::Visible(owned(name))
}

impl Transaction {
    pub(crate) fn ops(&self) -> &[Op] {
        &self.ops
    }

    /// An empty transaction. Submitted as it is, it commits after all before it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether it has no operations.
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    fn add(&mut self, op: Op) -> &mut Self {
        self.ops.push(op);
        self
    }

    fn change(&mut self, name: impl AsRef<[u8]>, change: Change) -> &mut Self {
        self.add(Op::Object(visible(name), change))
    }

    /// Creates the collection that the transaction is submitted to. Fails if it exists.
    pub fn create_collection(&mut self) -> &mut Self {
        self.add(Op::CreateCollection)
    }

    /// Removes the collection. Fails unless it is empty.
    pub fn remove_collection(&mut self) -> &mut Self {
        self.add(Op::RemoveCollection)
    }

    /// Sets how the collection's new data is compressed. `None` follows the store.
    pub fn set_compression(&mut self, compression: Option<Compression>) -> &mut Self {
        self.add(Op::SetCompression(compression))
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
        self.change(name, Change::Require(condition))
    }

    /// Makes `number` the [version](crate::Store::version) of each object that the operations after
    /// this one make or change, so that copies in several stores can agree on it. It differs from
    /// all versions that the store chooses. Never use one number for two states of an object.
    pub fn assign_version(&mut self, number: u64) -> &mut Self {
        self.add(Op::AssignVersion(number))
    }

    /// Creates the object unless it exists.
    pub fn touch(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Touch)
    }

    /// Creates the object. Fails if it exists.
    pub fn create(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Create)
    }

    /// Removes the object with its data, attributes and omap. It needs no free space.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Remove)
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
        self.change(name, Change::Write { offset, data: data.into() })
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
        let changes = sparse_changes(offset, data.into()).into_iter();
        changes.fold(self, |transaction, change| transaction.change(&name, change))
    }

    /// Like a write of zeros, but frees the space of the range.
    pub fn zero(&mut self, name: impl AsRef<[u8]>, offset: u64, len: u64) -> &mut Self {
        self.change(name, Change::Zero { offset, len })
    }

    /// Cuts the object to `size`, or extends it with a hole. Cut bytes never come back.
    pub fn truncate(&mut self, name: impl AsRef<[u8]>, size: u64) -> &mut Self {
        self.change(name, Change::Truncate { size })
    }

    /// Gives the object a new name. Fails if an object has that name.
    pub fn rename(&mut self, name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::RenameTo { target: visible(target) })
    }

    /// Creates or replaces `target` as a copy of the object's data, attributes and omap. The data
    /// is shared until either side changes it.
    pub fn clone_object(&mut self, name: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::CloneTo { target: visible(target), copy: None })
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
        self.change(
            name,
            Change::CloneRangeTo { offset, len, target: visible(target), target_offset },
        )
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
        let change = Change::RenameTo { target: visible(target) };
        self.add(Op::From(collection.into(), owned(name), change))
    }

    /// Like [`clone_object`](Self::clone_object), for an object of another collection. Whoever would
    /// change that object waits until the transaction is done.
    pub fn clone_object_from(
        &mut self,
        collection: &str,
        name: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> &mut Self {
        let change = Change::CloneTo { target: visible(target), copy: None };
        self.add(Op::From(collection.into(), owned(name), change))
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
        let change = Change::CloneRangeTo { offset, len, target: visible(target), target_offset };
        self.add(Op::From(collection.into(), owned(name), change))
    }

    /// Sets one attribute.
    pub fn attr_set(
        &mut self,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.change(
            name,
            Change::Set { table: Table::Attributes, key: owned(key), value: value.into() },
        )
    }

    /// Removes one attribute, if it is there.
    pub fn attr_remove(&mut self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Unset { table: Table::Attributes, key: owned(key) })
    }

    /// Removes all attributes.
    pub fn attr_clear(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Clear { table: Table::Attributes })
    }

    /// Sets one key of the omap.
    pub fn omap_set(
        &mut self,
        name: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.change(name, Change::Set { table: Table::Omap, key: owned(key), value: value.into() })
    }

    /// Removes one key of the omap, if it is there.
    pub fn omap_remove(&mut self, name: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Unset { table: Table::Omap, key: owned(key) })
    }

    /// Removes the omap's keys from `first` up to but not including `end`.
    pub fn omap_remove_range(
        &mut self,
        name: impl AsRef<[u8]>,
        first: impl AsRef<[u8]>,
        end: impl AsRef<[u8]>,
    ) -> &mut Self {
        self.change(name, Change::OmapRemoveRange { first: owned(first), end: owned(end) })
    }

    /// Removes the omap's keys and its header.
    pub fn omap_clear(&mut self, name: impl AsRef<[u8]>) -> &mut Self {
        self.change(name, Change::Clear { table: Table::Omap })
    }

    /// Sets the omap's header.
    pub fn omap_set_header(
        &mut self,
        name: impl AsRef<[u8]>,
        value: impl Into<Bytes>,
    ) -> &mut Self {
        self.change(name, Change::OmapSetHeader { value: value.into() })
    }
}
