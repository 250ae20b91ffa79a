//! The read path: look the object up, locate its blocks, then fetch and verify them.
//!
//! Each call sees whole transactions only. It waits for no commit but a split's or a merge's, or one
//! that cuts its object in steps or takes it to another collection.

mod cache_use;
mod call;
mod data;
mod extents;
mod fetched;
mod footprint;
mod lookup;
mod map;
mod page;
mod plan;
mod storage;

pub(crate) use self::call::Call;
pub(crate) use self::data::DataRead;
pub use self::data::Read;
pub use self::extents::Placement;
pub(crate) use self::extents::{extents, placements};
pub(crate) use self::fetched::Fetched;
pub(crate) use self::lookup::Lookup;
pub(crate) use self::map::Leaf;
pub(crate) use self::page::items_of_pages;
pub use self::page::{Entry, Page, Query};
pub(crate) use self::plan::{MAX_SHORT_READ, ReadPlan};
pub(crate) use self::storage::Storage;
