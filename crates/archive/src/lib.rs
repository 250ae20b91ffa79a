//! Backs a [`bluestore`] up as a tar archive, and restores it. It also imports ordinary tars.
//!
//! ```
//! use bluestore::{MkfsOptions, Options, Store, Transaction};
//!
//! # let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
//! # let [store, restored] = folders.each_ref().map(|folder| {
//! #     Store::mkfs(folder, 8 << 20, &MkfsOptions::default()).unwrap();
//! #     Store::mount(folder, &Options::default()).unwrap()
//! # });
//! store.commit("notes", Transaction::new().create_collection().write("a", 0, "hello"))?;
//!
//! let mut backup = Vec::new();
//! bluestore_archive::export(&store, &mut backup)?;
//! bluestore_archive::import(&restored, &backup[..])?;
//! assert_eq!(restored.read("notes", "a", 0, 100)?, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A backup holds collections and their settings, data without its holes, attributes and omaps, all
//! as of one moment. Data that clones share is written once, and is shared again by the import.
//! `docs/archive.md` gives the layout. [`Export`] and [`Import`] have the options, and
//! [`take_snapshots`] shows an incremental backup.

#![forbid(unsafe_code)]

// No module imports from a group above its own.

#[cfg(feature = "salvage")]
mod salvage;

mod export;
mod import;

mod backup;
mod changes;
mod ordinary;
mod rbd;
mod unpacked;

mod group;
mod originals;
mod plan;
mod tar;

pub mod bulk;
mod event;
pub mod file_info;
mod guard;
mod history;
mod layout;
mod spill;

mod error;
mod names;

pub use self::error::{BaseProblem, Error, Result};
pub use self::event::Event;
pub use self::export::{Export, export};
pub use self::history::{Scope, remove_snapshots, take_snapshots};
pub use self::import::{Import, import};
pub use self::names::{BadSnapshotTag, JsonBytes, ObjectName, SnapshotTag};
pub use self::plan::Since;
#[cfg(feature = "salvage")]
pub use self::salvage::{Salvaged, salvage};
#[doc(hidden)]
pub use self::spill::private_temporary_file;
pub use self::unpacked::is_unpacked_backup;
