//! The public front. It owns the parts, and hands each call those that it needs.

mod background;
mod background_scrub;
mod chore;
mod collector;
mod commit;
#[cfg(feature = "rocksdb")]
mod db_device;
mod defrag;
mod diff;
mod freed;
mod health;
mod history_keeper;
mod inspect;
mod leftovers;
mod moment;
mod mount;
mod object_file;
mod reads;
#[cfg(feature = "rocksdb")]
mod salvage;
mod scrub;
mod scrub_metadata;
mod shrink;
mod snapshot;
mod upkeep;
mod upload;
mod view;
mod writes;

use std::sync::Arc;

pub use self::background_scrub::BackgroundScrub;
use self::collector::Collector;
pub use self::commit::Commit;
#[cfg(feature = "rocksdb")]
pub use self::db_device::IfNotBlank;
pub use self::defrag::BackgroundDefrag;
pub use self::diff::ChangedRange;
pub(crate) use self::diff::{Side, changed_ranges};
use self::history_keeper::HistoryKeeper;
pub use self::moment::Moment;
pub use self::object_file::ObjectFile;
#[cfg(feature = "rocksdb")]
pub use self::salvage::{Salvage, Verdict};
pub use self::scrub::{Scrub, ScrubPosition, Scrubbed};
pub use self::snapshot::Snapshot;
pub use self::view::{CollectionStat, Lineage, Stat};
pub(crate) use self::view::{View, exists};
use crate::Error;
use crate::device::Devices;
use crate::device::headroom::SpentBallast;
use crate::device::timed::SlowRequests;
use crate::device::traffic::Counted;
use crate::mount::Periodic;
use crate::mount::stamped_kv::Stamper;
use crate::mount_event::MountEvents;
use crate::shared::Shared;
use crate::space::SparseFile;
use crate::write::{Recorder, Uploads, WritePolicy};

/// A mounted store. Share it between threads by reference, or in an `Arc`.
///
/// Dropping it unmounts it; [`unmount`](Self::unmount) also says whether that went well. If the
/// device or the key-value store fails a write, the store is *poisoned*: every call fails from
/// then on, and mounting it again recovers all that was acknowledged.
pub struct Store {
    // Those with threads come first, so that they stop, in this order, before the rest is dropped.
    collector: Option<Collector>,
    shared: Arc<Shared>,
    stamper: Stamper,
    trimmer: Periodic,
    devices: Devices,
    counted: Counted,
    counted_db: Option<Counted>,
    sparse: Option<Arc<SparseFile>>,
    mover: bluestore_sync::Mutex<crate::mover::Mover>,
    uploads: Uploads,
    recorder: Recorder,
    policy: WritePolicy,
    /// What a change fails with, if the mount is read-only.
    read_only: Option<Error>,
    /// Why no object or collection may change, although the store can be repaired and expanded.
    forbidden: Option<String>,
    events: MountEvents,
    history: HistoryKeeper,
    slow_requests: SlowRequests,
    /// Last, so that it is taken back once RocksDB has closed.
    _ballast: Vec<SpentBallast>,
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Store").field("label", self.label()).finish_non_exhaustive()
    }
}
