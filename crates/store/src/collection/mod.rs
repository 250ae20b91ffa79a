//! Collections in memory, and the changes in flight that their readers see.

mod claims;
mod garbage;
mod holds;
mod in_flight;
mod locks;
mod memory;
mod overlay;
mod registry;
mod row_changes;
mod row_map;
mod snapshot_rows;
mod snapshots;

pub(crate) use self::claims::{Claim, Claims, Turn, is_contended};
pub(crate) use self::garbage::{Collected, GarbageQueue, Removed};
pub(crate) use self::holds::{Against, Holds};
pub(crate) use self::in_flight::InFlight;
pub(crate) use self::locks::{Collection, Hold};
pub(crate) use self::overlay::Overlay;
pub(crate) use self::registry::Collections;
pub(crate) use self::row_changes::{RowChanges, Rows};
pub(crate) use self::snapshot_rows::SnapshotRows;
pub(crate) use self::snapshots::{Freed, FreedSpace, Snapshots};
