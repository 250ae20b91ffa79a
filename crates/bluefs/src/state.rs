//! The file system in memory, with every change that has been made, durable or not. Nothing here
//! does I/O.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use bluestore_blockdev::Purpose;
use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::budget::Budget;
use crate::catalog::Catalog;
use crate::disks::Writes;
use crate::error::{Error, Result};
use crate::extent::{Devices, Extent, Layout};
use crate::format::op::{EXTEND_BYTES, FILE_BYTES, FileId, Op, STRIPES_BYTES};
use crate::format::sector::FileKey;
use crate::format::snapshot;
use crate::space::Space;
use crate::stripe::{FileMap, Redundancy};
use crate::volume::Volume;

/// The most that a file is given ahead of need, to keep its extents long.
const MAX_AHEAD: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct StateLock(Mutex<State>);

impl StateLock {
    pub(crate) fn new(volume: &Volume, catalog: Catalog, segment: Vec<Layout>) -> Result<Self> {
        let space = Space::new(&catalog, segment, volume.unit, volume.fast_space())?;
        let (on_drop, freed) = mpsc::channel();
        let inodes = catalog.files().iter().map(|(&id, file)| {
            let content = Content { map: file.map.clone(), len: file.len, tail: Vec::new() };
            (id, Arc::new(Inode::new(content, on_drop.clone())))
        });
        let (inodes, batch, batch_id) = (inodes.collect(), Batch::default(), BatchId::default());
        Ok(Self(Mutex::new(State { catalog, space, inodes, batch, batch_id, on_drop, freed })))
    }

    /// Locks the state, and frees the space of the inodes that were dropped meanwhile.
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock();
        while let Ok(layout) = state.freed.try_recv() {
            layout.extents().for_each(|extent| state.space.release(extent));
        }
        state
    }
}

#[derive(Debug)]
pub(crate) struct State {
    catalog: Catalog,
    space: Space,
    /// One for each file of the catalog.
    inodes: BTreeMap<FileId, Arc<Inode>>,
    pub(crate) batch: Batch,
    batch_id: BatchId,
    on_drop: Sender<Layout>,
    freed: Receiver<Layout>,
}

impl State {
    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub(crate) fn space(&self) -> &Space {
        &self.space
    }

    pub(crate) fn budget(&self) -> Budget {
        self.space.budget(&self.catalog)
    }

    pub(crate) fn spare(&self) -> u64 {
        self.space.spare(self.budget())
    }

    pub(crate) fn batch_id(&self) -> BatchId {
        self.batch_id
    }

    pub(crate) fn take_batch(&mut self) -> Batch {
        self.batch_id = self.batch_id.next();
        mem::take(&mut self.batch)
    }

    pub(crate) fn inode(&self, name: &str) -> Result<Arc<Inode>> {
        Ok(self.inodes[&self.find(name)?].clone())
    }

    pub(crate) fn create(&mut self, name: &str, key: FileKey) -> Result<(FileId, Arc<Inode>)> {
        self.afford(0, FILE_BYTES + name.len() as u64)?;
        let file = self.catalog.next_id();
        let content = Content { map: FileMap::with_key(key), ..Content::default() };
        let inode = Arc::new(Inode::new(content, self.on_drop.clone()));
        self.inodes.insert(file, inode.clone());
        self.record(Op::Create { file, name, key: Some(key) });
        Ok((file, inode))
    }

    pub(crate) fn rename(&mut self, from: &str, name: &str) -> Result<()> {
        let file = self.find(from)?;
        if name.len() > from.len() {
            self.afford(0, (name.len() - from.len()) as u64)?;
        }
        self.record(Op::Rename { file, name });
        Ok(())
    }

    pub(crate) fn remove(&mut self, name: &str) -> Result<()> {
        self.record(Op::Remove { file: self.find(name)? });
        Ok(())
    }

    /// Gives a file at least `len` more bytes of blocks, and returns how long it can then get.
    pub(crate) fn extend(
        &mut self,
        file: FileId,
        inode: &Inode,
        redundancy: Redundancy,
        len: u64,
    ) -> Result<u64> {
        let (budget, map) = (self.budget(), &mut inode.content.write().map);
        let left = self.spare().checked_sub(redundancy.cost(len, budget.unit));
        let left = left.ok_or(Error::NoSpace)?;
        let ahead = match redundancy {
            Redundancy::Mirror => (map.layout.bytes() / 2).min(MAX_AHEAD).min(left / 32),
            Redundancy::Parity => left / 3,
        };
        let shapes = redundancy.shapes(len, ahead, budget.unit);
        let cost: u64 = shapes.iter().map(|shape| shape.bytes()).sum();
        self.afford(cost, cost / budget.unit * EXTEND_BYTES + shapes.len() as u64 * STRIPES_BYTES)?;
        for shape in shapes {
            for extent in Layout::from_iter(self.space.allocate(budget, shape)).extents() {
                map.layout.push(extent);
                self.record_unless_removed(file, Op::Extend { file, extent });
            }
            map.push_stripes(shape, 1).expect("the layout ends with this stripe");
            self.record_unless_removed(file, Op::Stripes { file, shape, count: 1 });
        }
        Ok(map.capacity())
    }

    pub(crate) fn grow(&mut self, file: FileId, len: u64, checksum: Option<u64>) {
        self.record_unless_removed(file, Op::Grow { file, len, checksum });
    }

    /// Frees what a finished file was given ahead of need. That can be at once, since no length
    /// in the log reaches into it.
    pub(crate) fn trim(&mut self, file: FileId, inode: &Inode) {
        let mut content = inode.content.write();
        let Content { map, len, tail } = &mut *content;
        *tail = Vec::new();
        if !map.is_closed {
            self.record_unless_removed(file, Op::Trim { file });
            map.trim(*len, self.budget().unit).into_iter().for_each(|it| self.space.release(it));
        }
    }

    pub(crate) fn own(&mut self, volume: &Volume, extent: Extent) -> Result<()> {
        if !volume.admits(extent) || self.catalog.apply(Op::Own(extent)).is_err() {
            return Err(Error::BadSpace(extent.range()));
        }
        Op::Own(extent).encode(&mut self.batch.ops);
        self.space.add(extent);
        Ok(())
    }

    /// Gives up the highest extent of the main device that is spare beyond `keep` bytes.
    pub(crate) fn disown(&mut self, keep: u64) -> Option<Extent> {
        let extent = self.space.take_highest(self.spare().saturating_sub(keep))?;
        self.record(Op::Disown(extent));
        self.batch.disowns = true;
        Some(extent)
    }

    /// Allocates a segment, and encodes the snapshot that starts it.
    pub(crate) fn begin_segment(&mut self) -> Result<(Vec<Layout>, Vec<u8>)> {
        let segment = self.space.begin_segment(self.budget()).ok_or(Error::NoSpace)?;
        let snapshot = snapshot::encode(&segment, self.catalog.snapshot());
        Ok((segment, snapshot))
    }

    pub(crate) fn retire_segment(&mut self) {
        self.space.retire_segment();
    }

    fn find(&self, name: &str) -> Result<FileId> {
        self.catalog.names().get(name).copied().ok_or_else(|| Error::NotFound(name.to_owned()))
    }

    fn afford(&self, len: u64, growth: u64) -> Result<()> {
        self.space.can_afford(self.budget(), len, growth).then_some(()).ok_or(Error::NoSpace)
    }

    fn record(&mut self, op: Op<'_>) {
        let removed = self.catalog.apply(op).expect("operations are checked before they are made");
        self.batch.removed.extend(removed.and_then(|file| self.inodes.remove(&file)));
        op.encode(&mut self.batch.ops);
    }

    /// A writer can outlive its file's name. From then on, the log knows nothing of the file.
    fn record_unless_removed(&mut self, file: FileId, op: Op<'_>) {
        if self.inodes.contains_key(&file) {
            self.record(op);
        }
    }
}

/// Numbers the batches of one mount in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchId(u64);

impl BatchId {
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// The changes that wait for the next commit.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Encoded operations, which the catalog already reflects.
    pub(crate) ops: Vec<u8>,
    /// Data that `ops` has checksums of, to be submitted with the record.
    pub(crate) writes: Writes,
    /// Devices with written data that `ops` has checksums of.
    pub(crate) flush_with: Devices,
    /// Devices with written data that `ops` claims without a checksum.
    pub(crate) flush_before: Devices,
    /// The files that `ops` removes, whose space must stay untouched until that is durable.
    pub(crate) removed: Vec<Arc<Inode>>,
    /// Whether `ops` gives up space of the main device.
    pub(crate) disowns: bool,
    /// That of the last file whose data needs the flushes.
    pub(crate) purpose: Option<Purpose>,
}

#[derive(Debug, Default)]
pub(crate) struct Content {
    pub(crate) map: FileMap,
    /// How much has been written to the device.
    pub(crate) len: u64,
    /// The last bytes of `len`, while they lie in a block that the writer may write again. Readers
    /// take them from here, because a read must not overlap a write in flight.
    pub(crate) tail: Vec<u8>,
}

impl Content {
    /// No writer touches the blocks before this.
    pub(crate) fn tail_start(&self) -> u64 {
        self.len - self.tail.len() as u64
    }
}

/// What readers see of a file. Whoever holds it keeps the file's space from being reused.
#[derive(Debug)]
pub(crate) struct Inode {
    pub(crate) content: RwLock<Content>,
    /// A channel, because the last holder may or may not have the state locked.
    freed: Sender<Layout>,
}

impl Inode {
    pub(crate) fn new(content: Content, freed: Sender<Layout>) -> Self {
        Self { content: RwLock::new(content), freed }
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        // Nobody listens once the file system itself is gone.
        let _ = self.freed.send(mem::take(&mut self.content.get_mut().map.layout));
    }
}
