//! A store whose device costs nothing and whose key-value store is in memory.

use std::ops::Range;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread;

use bluestore::blockdev::{
    AlignedBuf, BlockDevice, Completion, DeviceKind, Geometry, IoContext, Request, Result,
};
use bluestore::kvstore::MemKv;
use bluestore::{Bytes, CommitMode, MkfsOptions, Options, Parts, Store, Transaction, merge_router};

/// The one collection of the store.
pub(crate) const COLLECTION: &str = "bench";

pub(crate) fn store(commit: CommitMode) -> Store {
    let (device, kv) = (Arc::new(NullDevice::new()), Arc::new(MemKv::new(merge_router())));
    let mut mkfs = MkfsOptions::default();
    mkfs.commit = commit;
    Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &mkfs).unwrap();
    let mut options = Options::default();
    options.cache_data = false;
    let store = Store::mount_on(Parts::new(device, kv), &options).unwrap();
    store.commit(COLLECTION, Transaction::new().create_collection()).unwrap();
    store
}

/// The only data that passes its checksum when it is read back from this store.
pub(crate) fn zeros(len: u64) -> Bytes {
    AlignedBuf::zeroed(len as usize).freeze()
}

type Job = Box<dyn FnOnce() + Send>;

/// Keeps the label, forgets every other write, and reads as zeros.
struct NullDevice {
    label: Mutex<Bytes>,
    /// A completion must not run inside `submit`.
    completer: Sender<Job>,
}

impl NullDevice {
    fn new() -> Self {
        let (completer, jobs) = channel::<Job>();
        thread::spawn(move || jobs.into_iter().for_each(|job| job()));
        Self { label: Mutex::default(), completer }
    }
}

impl BlockDevice for NullDevice {
    fn geometry(&self) -> Geometry {
        Geometry::new(4 << 30, 512, DeviceKind::Flash).unwrap()
    }

    fn submit(&self, io: IoContext, done: Completion) {
        let outcome = self.run(io);
        self.completer.send(Box::new(|| done(outcome))).unwrap();
    }

    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let mut buffers = Vec::new();
        for request in io.into_requests(self.geometry())? {
            match request {
                Request::Write { offset: 0, data, .. } => {
                    *self.label.lock().unwrap() = data[0].clone()
                }
                Request::Write { .. } => {}
                Request::Read { offset, len, .. } => {
                    let mut buffer = AlignedBuf::zeroed(len);
                    if offset == 0 {
                        buffer
                            .iter_mut()
                            .zip(&*self.label.lock().unwrap())
                            .for_each(|(to, from)| *to = *from);
                    }
                    buffers.push(buffer);
                }
            }
        }
        Ok(buffers)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn discard(&self, _: Vec<Range<u64>>, done: Job) {
        self.completer.send(done).unwrap();
    }
}
