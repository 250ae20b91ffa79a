//! What a workload is, and where it runs.

use std::ops::Range;
use std::sync::Arc;

use bluestore::{Store, Transaction};

use crate::error::{Result, require};
use crate::payload::Data;

/// One step of a workload.
#[derive(Debug)]
#[non_exhaustive]
pub enum Op {
    /// Reads from an object.
    Read {
        /// The object's collection.
        collection: Arc<str>,
        /// The object.
        name: Vec<u8>,
        /// The bytes.
        range: Range<u64>,
    },
    /// Reads whole objects in the order of their names. It counts as one read.
    Scan {
        /// The objects' collection.
        collection: Arc<str>,
        /// The name to start at.
        first: Vec<u8>,
        /// The most objects to read.
        count: usize,
    },
    /// Makes a transaction durable.
    Write {
        /// The collection that it changes.
        collection: Arc<str>,
        /// The change.
        transaction: Transaction,
    },
    /// Reads a whole object, and then changes it. It counts as one write.
    ReadModifyWrite {
        /// The object's collection.
        collection: Arc<str>,
        /// The object.
        name: Vec<u8>,
        /// The change.
        transaction: Transaction,
    },
    /// Waits for all earlier operations. It is not counted.
    Barrier,
}

/// A stream of operations. After an error, nothing more is asked of it.
pub type Ops<'a> = Box<dyn Iterator<Item = Result<Op>> + 'a>;

/// A source of operations. The same target gives the same operations every time.
pub trait Workload {
    /// What must be written before [`ops`](Self::ops) can run.
    fn load<'a>(&'a self, target: &'a Target) -> Ops<'a>;

    /// The operations to measure. Those of a generator never end.
    fn ops<'a>(&'a self, target: &'a Target) -> Ops<'a>;
}

/// Where a workload puts its objects, and what it fills them with.
#[derive(Clone, Debug)]
pub struct Target {
    collections: Vec<Arc<str>>,
    /// Decides every random choice. It starts as 0.
    pub seed: u64,
    /// What is written. It starts as noise.
    pub data: Data,
}

impl Target {
    /// Collections that exist. There must be at least one.
    pub fn new(collections: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let collections: Vec<_> = collections.into_iter().map(|it| it.as_ref().into()).collect();
        require(!collections.is_empty(), "a workload needs a collection")?;
        Ok(Self { collections, seed: 0, data: Data::Noise })
    }

    /// The same, and creates the collections in `store`.
    pub fn create(store: &Store, collections: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        let target = Self::new(collections)?;
        for collection in &target.collections {
            store.commit(collection, Transaction::new().create_collection())?;
        }
        Ok(target)
    }

    /// The collection of the object with this number. Objects are dealt out in turn.
    pub fn collection_of(&self, object: u64) -> Arc<str> {
        self.collections[(object % self.collections.len() as u64) as usize].clone()
    }
}

/// The name of the object with this number. The order of names is not that of numbers, as with Ceph's
/// hashed keys; new objects would otherwise all land at the cheap end of the key-value store.
pub fn name_of(object: u64) -> [u8; 16] {
    let scattered = object.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|digit| b"0123456789abcdef"[(scattered >> (60 - 4 * digit)) as usize & 15])
}
