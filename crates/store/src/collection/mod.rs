//! Collections in memory, and the changes in flight that their readers see.

mod claims;
mod holds;
mod in_flight;
mod locks;
mod memory;
mod overlay;
mod past;
mod registry;
mod row_changes;
mod snapshots;

pub(crate) use self::claims::Claims;
pub(crate) use self::holds::{Against, Holds};
pub(crate) use self::in_flight::InFlight;
pub(crate) use self::locks::{Collection, Hold};
pub(crate) use self::overlay::Overlay;
pub(crate) use self::past::Past;
pub(crate) use self::registry::Collections;
pub(crate) use self::row_changes::Rows;
pub(crate) use self::snapshots::{Freed, FreedSpace, Snapshots};
