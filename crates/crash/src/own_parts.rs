//! The parts that the harness's user has brought.

use std::sync::Arc;

use bluestore::allocator::{Allocator, Geometry};
use bluestore::blockdev::{self, BlockDevice};
use bluestore::kvstore::{self, KvStore};
use bluestore::txn::LogFactory;
use bluestore::{Parts, Result};

pub(crate) type Device = Arc<dyn BlockDevice>;

type MakeAllocator = Arc<dyn Fn(Geometry) -> Box<dyn Allocator> + Send + Sync>;
type OpenDevice = Arc<dyn Fn(Device) -> blockdev::Result<Device> + Send + Sync>;
type OpenKv = Arc<dyn Fn(Device) -> kvstore::Result<Arc<dyn KvStore>> + Send + Sync>;

/// Each is made anew for mkfs and for every mount, as after a restart.
#[derive(Clone, Default)]
pub(crate) struct OwnParts {
    pub(crate) allocator: Option<MakeAllocator>,
    pub(crate) device: Option<OpenDevice>,
    pub(crate) kv: Option<OpenKv>,
    pub(crate) freelist: Option<fn(Parts) -> Parts>,
    pub(crate) commit_log: Option<LogFactory>,
}

impl OwnParts {
    /// The user's device over `below`, or else that itself.
    pub(crate) fn device_on(&self, below: Device) -> Result<Device> {
        match &self.device {
            Some(open) => Ok(open(below)?),
            None => Ok(below),
        }
    }

    /// Adds those that need no medium of their own.
    pub(crate) fn add_to(&self, mut parts: Parts) -> Parts {
        if let Some(make) = self.allocator.clone() {
            parts = parts.allocator(move |geometry| make(geometry));
        }
        if let Some(factory) = self.commit_log.clone() {
            parts = parts.commit_log(factory);
        }
        self.freelist.iter().fold(parts, |parts, add| add(parts))
    }
}
