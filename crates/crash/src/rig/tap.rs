//! Sits between a store and a simulated device. It puts a second device on the first one's power
//! supply, and notes what work a cut fell in.

use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bluestore::blockdev::sim::{Power, SimDevice};
use bluestore::blockdev::{
    AlignedBuf, BlockDevice, Completion, Geometry, IoContext, Purpose, Request, Result,
};
use bluestore_sync::Mutex;

const SUPERBLOCK_MAGIC: &[u8] = b"bluefs\0S";
/// Where a superblock of BlueFS says how long its log is. It is zero for a log that has just begun.
const SUPERBLOCK_END: Range<usize> = 80..88;

pub(super) struct Tap {
    device: Arc<SimDevice>,
    /// The main device's supply, if this is the db device.
    mains: Option<Power>,
    /// The counters of the work that had an I/O under way here when the power went.
    interrupted: Mutex<Vec<&'static str>>,
    /// A write that switches BlueFS's log waits for its flush.
    is_switching: AtomicBool,
}

impl Tap {
    pub(super) fn new(device: Arc<SimDevice>, mains: Option<Power>) -> Arc<Self> {
        Arc::new(Self { device, mains, interrupted: Mutex::default(), is_switching: false.into() })
    }

    pub(super) fn take_interrupted(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.interrupted.lock())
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
                switches_log.then_some("cuts_in_log_compaction"),
                self.mains.is_some().then_some("cuts_on_db_device"),
            ];
            self.interrupted.lock().extend(known.into_iter().flatten());
        }
        outcome
    }
}

/// RocksDB flushes in one pool of threads and compacts in another, and names each thread after its
/// pool. BlueFS does its I/O on the caller's thread.
fn background_work() -> Option<&'static str> {
    match fs::read_to_string("/proc/thread-self/comm").ok()?.trim_end() {
        "rocksdb:high" => Some("cuts_in_rocksdb_flush"),
        "rocksdb:low" => Some("cuts_in_rocksdb_compaction"),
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
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        let switches = self.is_switching.swap(false, Ordering::Relaxed);
        self.pass(switches, |device| device.flush_for(purpose))
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.pass(false, |device| device.discard(extents, done));
    }
}
