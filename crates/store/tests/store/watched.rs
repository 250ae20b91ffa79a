//! A store on RocksDB, and what it asks of it.

use std::sync::Arc;

use bluestore::blockdev::sim::SimDevice;
use bluestore::kvstore::{self, Batch, KvStore, MergeRouter, Op, Prefix, RocksKv, Rows};
use bluestore::{Parts, Store, merge_router};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::rig::*;

const OMAP: Prefix = Prefix::new(b'M');

/// What was done to the omap's rows, and how many rows of any kind were read.
#[derive(Default)]
pub(crate) struct Seen {
    pub(crate) removals: u64,
    pub(crate) range_removals: u64,
    pub(crate) scans: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    pub(crate) rows_read: u64,
    pub(crate) all_rows_read: u64,
}

pub(crate) struct Watched {
    pub(crate) kv: RocksKv,
    pub(crate) seen: Mutex<Seen>,
    _folder: TempDir,
}

impl KvStore for Watched {
    fn router(&self) -> &MergeRouter {
        self.kv.router()
    }

    fn get(&self, prefix: Prefix, key: &[u8]) -> kvstore::Result<Option<Vec<u8>>> {
        self.seen.lock().all_rows_read += 1;
        self.kv.get(prefix, key)
    }

    fn scan(&self, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        let rows = self.kv.scan(prefix, first, end);
        let rows = rows.inspect(|_| self.seen.lock().all_rows_read += 1);
        if prefix != OMAP {
            return Box::new(rows);
        }
        self.seen.lock().scans.push((first.to_vec(), end.map(<[u8]>::to_vec)));
        Box::new(rows.inspect(|_| self.seen.lock().rows_read += 1))
    }

    fn submit(&self, batch: &Batch) -> kvstore::Result<()> {
        for op in batch {
            match op {
                Op::Remove { prefix: OMAP, .. } => self.seen.lock().removals += 1,
                Op::RemoveRange { prefix: OMAP, .. } => self.seen.lock().range_removals += 1,
                _ => {}
            }
        }
        self.kv.submit(batch)
    }

    fn sync(&self) -> kvstore::Result<()> {
        self.kv.sync()
    }
}

pub(crate) fn watched_store(settings: Settings<'_>) -> Result<(Store, Arc<Watched>)> {
    let folder = tempfile::tempdir()?;
    let kv = RocksKv::create(&folder, merge_router(), &Default::default())?;
    let kv = Arc::new(Watched { kv, seen: Mutex::default(), _folder: folder });
    let device = Arc::new(SimDevice::new(64 * MIB, 1));
    Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &Default::default())?;
    let store = Store::mount_on(Parts::new(device, kv.clone()), &options(settings))?;
    Ok((with_collection(store), kv))
}
