//! A persistent XOR bitmap of free space, byte-compatible with BlueStore's.
//!
//! A [`Freelist`] records which blocks of a device are in use. It does not choose them; that is an
//! allocator's job. Its changes go into the caller's key-value batch, so they commit together with
//! whatever uses the space, and making them reads nothing.
//!
//! ```
//! use bluestore_freelist::{BitmapFreelist, Freelist};
//! use bluestore_freelist::kvstore::{Batch, KvStore, MemKv, MergeRouter};
//!
//! let kv = MemKv::new(BitmapFreelist::register(MergeRouter::new()));
//! let mut batch = Batch::new();
//! let freelist = BitmapFreelist::create(1 << 20, 4096, &mut batch)?;
//! freelist.allocate(8192..16384, &mut batch)?;
//! kv.submit_sync(&batch)?;
//!
//! let free: Result<Vec<_>, _> = BitmapFreelist::open(&kv)?.free_extents(&kv).collect();
//! assert_eq!(free?, [0..8192, 16384..1 << 20]);
//! # Ok::<(), bluestore_freelist::Error>(())
//! ```

#![forbid(unsafe_code)]

mod bitmap;
mod error;
mod freelist;
mod geometry;
mod runs;

pub use bitmap::BitmapFreelist;
pub use bluestore_kvstore as kvstore;
pub use error::{Error, Result};
pub use freelist::{FreeExtents, Freelist};
