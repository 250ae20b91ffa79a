//! Which parts of the device are free, and how a transaction gets some.

mod chunks;
mod fence;
mod footprints;
mod ledger;
mod lender;
mod metadata;
mod placement;
mod pool;
mod removals;
mod reservation;
mod sparse;
mod statfs;
mod zero_ahead;

pub(crate) use self::chunks::{FRAGMENTED, is_scattered};
pub(crate) use self::fence::Fence;
pub use self::footprints::CollectionUsage;
pub(crate) use self::footprints::{Charges, Footprints, stored_footprint};
pub(crate) use self::ledger::{Space, stored_usage};
pub(crate) use self::metadata::{COPIES_OF_A_ROW, Effort, Embedded, Trend, reserve_for};
pub(crate) use self::pool::{MakeAllocator, Pool};
pub(crate) use self::reservation::Reservation;
pub(crate) use self::sparse::SparseFile;
pub(crate) use self::sparse::{LAST_RESORT, has_holes, is_sparse, punch, room_to_grow};
pub use self::statfs::Statfs;
#[cfg(feature = "rocksdb")]
pub(crate) use self::{ledger::adds_up, metadata::EmbeddedKv};
