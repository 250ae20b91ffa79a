//! The harness takes each of the five parts, and notices a flaw in any.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use bluestore::allocator::AllocatorKind;
use bluestore::blockdev::{self, BlockDevice, Completion, Geometry, IoContext};
use bluestore::freelist::{self, BitmapFreelist, FreeExtents, Freelist};
use bluestore::kvstore::{self, Batch, KvStore, MemKv, MergeRouter, Prefix, Rows};
use bluestore::txn::{self, CommitLog, Group, LogFactory, LogParts};
use bluestore_crash::{Failure, Harness};
use parking_lot::Mutex;
use rstest::rstest;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Flawed {
    Nothing,
    Device,
    Kv,
    Freelist,
    CommitLog,
}

struct OwnDevice(Arc<dyn BlockDevice>, Flawed);

impl BlockDevice for OwnDevice {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }
    fn submit(&self, io: IoContext, done: Completion) {
        self.0.submit(io, done);
    }
    fn flush(&self) -> blockdev::Result<()> {
        if self.1 == Flawed::Device { Ok(()) } else { self.0.flush() }
    }
    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.0.discard(extents, done);
    }
}

/// Rows in memory. Each sync appends a record to its medium: a checksum, a length, and a batch.
struct OwnKv {
    rows: MemKv,
    medium: OwnDevice,
    /// Where the next record goes, and what it will hold.
    tail: Mutex<(u64, Batch)>,
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    hasher.finish().to_le_bytes()
}

impl OwnKv {
    fn open(medium: OwnDevice) -> kvstore::Result<Self> {
        let read = |at: u64, len: usize| {
            let mut io = IoContext::new();
            io.read(at, len.next_multiple_of(4096));
            medium.run(io).map(|mut buffers| buffers.remove(0)).map_err(kvstore::Error::other)
        };
        let (rows, mut end) = (MemKv::new(bluestore::merge_router()), 0);
        loop {
            let len = 12 + u32::from_le_bytes(read(end, 12)?[8..12].try_into().unwrap()) as usize;
            let record = read(end, len.min(4 << 20))?;
            match record.get(8..len).filter(|rest| checksum(rest) == record[..8]) {
                Some(rest) => rows.submit_sync(&Batch::from_bytes(rest[4..].to_vec())?)?,
                None => return Ok(Self { rows, medium, tail: Mutex::new((end, Batch::new())) }),
            }
            end += record.len() as u64;
        }
    }
}

impl KvStore for OwnKv {
    fn router(&self) -> &MergeRouter {
        self.rows.router()
    }
    fn get(&self, prefix: Prefix, key: &[u8]) -> kvstore::Result<Option<Vec<u8>>> {
        self.rows.get(prefix, key)
    }
    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        self.rows.scan(prefix, first, end)
    }
    fn submit(&self, batch: &Batch) -> kvstore::Result<()> {
        let mut tail = self.tail.lock();
        self.rows.submit_sync(batch).map(|()| tail.1.append(batch))
    }
    fn sync(&self) -> kvstore::Result<()> {
        let (end, batch) = &mut *self.tail.lock();
        let rest = [&(batch.as_bytes().len() as u32).to_le_bytes(), batch.as_bytes()].concat();
        let (mut record, mut io) = ([&checksum(&rest), &rest[..]].concat(), IoContext::new());
        record.resize(record.len().next_multiple_of(4096), 0);
        let after = *end + record.len() as u64;
        io.write(*end, record.into());
        self.medium.run(io).and_then(|_| self.medium.flush()).map_err(kvstore::Error::other)?;
        (*end, *batch) = (after, Batch::new());
        Ok(())
    }
}

struct OwnFreelist<const LEAKS: bool>(BitmapFreelist);

impl<const LEAKS: bool> Freelist for OwnFreelist<LEAKS> {
    fn create(size: u64, block_size: u64, batch: &mut Batch) -> freelist::Result<Self> {
        BitmapFreelist::create(size, block_size, batch).map(Self)
    }
    fn open(kv: &dyn KvStore) -> freelist::Result<Self> {
        BitmapFreelist::open(kv).map(Self)
    }
    fn size(&self) -> u64 {
        self.0.size()
    }
    fn block_size(&self) -> u64 {
        self.0.block_size()
    }
    fn allocate(&self, extent: Range<u64>, batch: &mut Batch) -> freelist::Result<()> {
        self.0.allocate(extent, batch)
    }
    fn release(&self, extent: Range<u64>, batch: &mut Batch) -> freelist::Result<()> {
        if LEAKS { Ok(()) } else { self.0.release(extent, batch) }
    }
    fn free_extents<'a>(&self, kv: &'a dyn KvStore) -> FreeExtents<'a> {
        self.0.free_extents(kv)
    }
    fn clear(&self, batch: &mut Batch) {
        self.0.clear(batch);
    }
    fn expand(&mut self, size: u64, batch: &mut Batch) -> freelist::Result<()> {
        self.0.expand(size, batch)
    }
}

struct OwnLog(LogParts, Flawed);

impl CommitLog for OwnLog {
    fn write(&self, group: &mut Group) -> txn::Result<()> {
        self.0.device.run(group.take_writes())?;
        Ok(self.0.device.flush()?)
    }
    fn sync(&self, group: &mut Group) -> txn::Result<()> {
        self.0.kv.submit(&group.take_rows(self.0.kv.router())?)?;
        Ok(if self.1 == Flawed::CommitLog { Ok(()) } else { self.0.kv.sync() }?)
    }
}

fn harness(flawed: Flawed) -> Harness {
    let medium_flaw = if flawed == Flawed::Kv { Flawed::Device } else { Flawed::Nothing };
    let harness = Harness::new()
        .allocator(|geometry| AllocatorKind::Tree.build(geometry))
        .device(move |below| Ok(Arc::new(OwnDevice(below, flawed))))
        .own_kv(move |medium| Ok(Arc::new(OwnKv::open(OwnDevice(medium, medium_flaw))?)))
        .commit_log(LogFactory::new("own", move |parts| Ok(OwnLog(parts, flawed))));
    match flawed {
        Flawed::Freelist => harness.freelist::<OwnFreelist<true>>(),
        _ => harness.freelist::<OwnFreelist<false>>(),
    }
}

#[test]
fn a_store_of_five_own_parts_survives_cuts() -> Result<(), Failure> {
    let events = ["crashes_in_recovery", "transactions"];
    crate::try_until_counted(3, &events, |seed| harness(Flawed::Nothing).cut_at_random(seed, 12))
}

#[rstest]
fn a_flaw_in_any_of_them_is_noticed(
    #[values(Flawed::Device, Flawed::Kv, Flawed::Freelist, Flawed::CommitLog)] flawed: Flawed,
) {
    assert!((0..20).any(|seed| harness(flawed).cut_at_random(seed, 12).is_err()));
}
