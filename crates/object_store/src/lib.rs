//! A collection of any [`bluestore::Writable`] behind the [`ObjectStore`](object_store::ObjectStore)
//! trait, through which Parquet, DataFusion and other libraries reach cloud storage.
//!
//! ```
//! use bluestore::{AsyncStore, MkfsOptions, Options, Store};
//! use bluestore_object_store::Bucket;
//! use object_store::ObjectStoreExt;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
//! let store = AsyncStore::new(Store::mount(&folder, &Options::default())?);
//! let bucket = Bucket::open(store, "lake").await?;
//! bucket.put(&"a/b.txt".into(), "hello".into()).await?;
//! assert_eq!(bucket.get_range(&"a/b.txt".into(), 1..4).await?, "ell");
//! # Ok(())
//! # }
//! ```
//!
//! A path is an object's name. Every change is atomic and durable when it returns, conditional puts
//! and renames too, and no answer rests on a change that is not. A copy shares its data. A `get`
//! streams from a [`Snapshot`](bluestore::Snapshot), and fails if that expires. There are no versions and no tags.
//!
//! The entity tag holds the object's [version](bluestore::Store::version), so it changes however the object
//! does. The time is that of the last change through a bucket, or else 1970. Listings skip names that are
//! no paths.

#![forbid(unsafe_code)]

mod bucket;
mod error;
mod get;
mod list;
mod metadata;
mod parts;
mod place;
mod sweeper;
mod upload;

pub use self::bucket::Bucket;

/// The guide uses several crates, and the tests of this one have them all.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/library.md")]
struct Guide;
