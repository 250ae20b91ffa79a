//! In-memory free space allocators for block devices.
//!
//! An [`Allocator`] hands out *extents*: ranges of byte offsets. It starts with nothing free, is
//! told what is, and never touches a device. [`AllocatorKind`] names the four that come with this
//! crate.
//!
//! ```
//! use bluestore_allocator::{AllocatorKind, Geometry, Request};
//!
//! let mut allocator = AllocatorKind::Stupid.build(Geometry::new(1 << 30, 4096)?);
//! allocator.release(8192..1 << 30)?;
//!
//! let extents = allocator.allocate(Request::new(12288).max_extent(8192))?;
//! assert_eq!(extents, [8192..16384, 16384..20480]);
//!
//! allocator.release(8192..20480)?;
//! assert!(allocator.release(8192..12288).is_err(), "a double free");
//! # Ok::<(), bluestore_allocator::Error>(())
//! ```
//!
//! A [`Recorder`] logs what is asked of an allocator, and a [`Replay`] asks the same of another.
//! With the `conformance` feature, one line tests an allocator of your own.

#![forbid(unsafe_code)]

mod allocator;
mod checked;
#[cfg(any(test, feature = "conformance"))]
pub mod conformance;
mod error;
mod extent;
mod extent_tree;
mod geometry;
mod kind;
mod probe;
mod record;
mod request;
mod strategy;
#[cfg(test)]
mod tests;

pub use allocator::Allocator;
pub use bluestore_purpose::{CollectionNumber, Lifetime, Purpose, Tag};
pub use error::{Error, Result};
pub use geometry::Geometry;
pub use kind::{AllocatorKind, UnknownAllocator};
pub use record::{Recorder, Replay, ReplayError};
pub use request::Request;
