//! Collections in memory, and the changes in flight that their readers see.

mod claims;
mod holds;
mod in_flight;
mod locks;
mod overlay;
mod registry;
mod row_changes;

pub(crate) use self::claims::Claims;
pub(crate) use self::in_flight::InFlight;
pub(crate) use self::locks::Collection;
pub(crate) use self::overlay::Overlay;
pub(crate) use self::registry::Collections;
pub(crate) use self::row_changes::Rows;
