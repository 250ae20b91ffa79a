//! Sits between a store and a simulated device. It puts a second device on the first one's power
//! supply, and notes what work a cut fell in.

use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bluestore::blockdev::sim::{Power, SimDevice};
use bluestore::blockdev::{
    AlignedBuf, BlockDevice, Completion, Geometry, IoContext, Request, Result,
};
use bluestore_sync::Mutex;
use strum::IntoStaticStr;

const SUPERBLOCK_MAGIC: &[u8] = b"bluefs\0S";
/// Where a superblock of BlueFS says how long its log is. It is zero for a log that has just begun.
const SUPERBLOCK_END: Range<usize> = 80..88;

/// Work that had an I/O under way when the power went. Each has a counter of this name.
#[derive(Clone, Copy, PartialEq, Eq, IntoStaticStr)]
pub(super) enum Work {
    #[strum(serialize = "cuts_in_rocksdb_flush")]
    Flush,
    #[strum(serialize = "cuts_in_rocksdb_compaction")]
    Compaction,
    #[strum(serialize = "cuts_in_log_compaction")]
    LogCompaction,
    #[strum(serialize = "cuts_on_db_device")]
    DbDevice,
}

/// The work that the latest cut fell in.
#[derive(Default)]
pub(super) struct Interrupted(Mutex<Vec<Work>>);

impl Interrupted {
    fn add(&self, work: Work) {
        let mut all = self.0.lock();
        if !all.contains(&work) {
            all.push(work);
        }
    }

    pub(super) fn take(&self) -> Vec<Work> {
        std::mem::take(&mut self.0.lock())
    }
}

pub(super) struct Tap {
    device: Arc<SimDevice>,
    /// The main device's supply, if this is the db device.
    mains: Option<Power>,
    interrupted: Arc<Interrupted>,
    /// A write that switches BlueFS's log waits for its flush.
    is_switching: AtomicBool,
}

impl Tap {
    pub(super) fn new(
        device: Arc<SimDevice>,
        mains: Option<Power>,
        interrupted: Arc<Interrupted>,
    ) -> Self {
        Self { device, mains, interrupted, is_switching: false.into() }
    }

    fn pass<T>(&self, switches_log: bool, io: impl FnOnce(&SimDevice) -> T) -> T {
        let own = self.device.power();
        let supply = self.mains.as_ref().unwrap_or(&own);
        let had_power = supply.is_on();
        if self.mains.as_ref().is_some_and(|mains| mains.step().is_err()) {
            own.cut();
        }
        let outcome = io(&self.device);
        if had_power && !supply.is_on() {
            let known = [
                background_work(),
                switches_log.then_some(Work::LogCompaction),
                self.mains.is_some().then_some(Work::DbDevice),
            ];
            known.into_iter().flatten().for_each(|work| self.interrupted.add(work));
        }
        outcome
    }
}

/// RocksDB flushes in one pool of threads and compacts in another, and names each thread after its
/// pool. BlueFS does its I/O on the caller's thread.
fn background_work() -> Option<Work> {
    match fs::read_to_string("/proc/thread-self/comm").ok()?.trim_end() {
        "rocksdb:high" => Some(Work::Flush),
        "rocksdb:low" => Some(Work::Compaction),
        _ => None,
    }
}

/// Whether `io` points BlueFS to a new log, which is the step that commits a compaction of its log.
fn switches_log(io: &IoContext) -> bool {
    io.requests().iter().any(|request| match request {
        Request::Write { data, .. } => {
            data[0].starts_with(SUPERBLOCK_MAGIC) && data[0][SUPERBLOCK_END] == [0; 8]
        }
        Request::Read { .. } => false,
    })
}

impl BlockDevice for Tap {
    fn geometry(&self) -> Geometry {
        self.device.geometry()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.pass(false, |device| device.submit(io, done));
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let switches = switches_log(&io);
        let outcome = self.pass(switches, |device| device.run(io));
        self.is_switching.fetch_or(switches && outcome.is_ok(), Ordering::Relaxed);
        outcome
    }

    fn flush(&self) -> Result<()> {
        self.pass(self.is_switching.swap(false, Ordering::Relaxed), SimDevice::flush)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.pass(false, |device| device.discard(extents, done));
    }
}
