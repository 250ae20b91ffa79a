//! A small file system for append-only files on a raw block device: as much as RocksDB needs.
//!
//! There is one flat set of names. A file is written once, from start to end, and read anywhere.
//! After a power cut it holds a prefix of what was appended, at least up to its last
//! [`sync`](FileWriter::sync), and the changes of names survive as a prefix, in order.
//!
//! Files and the log survive the loss of any one run of 64 KiB: a read that meets damage rebuilds
//! the bytes, and writes them again. With [`Volume::with_spare`], the superblock does too.
//!
//! The file system shares its device. It owns some extents, takes more from a [`SpaceSource`] when
//! they run out, and gives them back in [`BlueFs::set_reserve`].
//!
//! ```
//! use std::sync::Arc;
//!
//! use bluestore_blockdev::sim::SimDevice;
//! use bluestore_bluefs::{BlueFs, SUPERBLOCK_BYTES, Volume};
//!
//! let device = Arc::new(SimDevice::new(8 << 20, 42));
//! let volume = Volume::new(device.clone(), 0, [7; 16], 4096);
//! let fs = BlueFs::mkfs(volume.clone(), &[SUPERBLOCK_BYTES..8 << 20])?;
//!
//! let mut log = fs.create("db/000001.log")?;
//! log.append(b"kept")?;
//! log.sync()?;
//! log.append(b", and lost")?;
//! device.power().cut();
//! drop((log, fs));
//! device.power_cycle();
//!
//! let fs = BlueFs::mount(volume)?;
//! let mut bytes = [0; 16];
//! let len = fs.open("db/000001.log")?.read_at(0, &mut bytes)?;
//! assert_eq!(&bytes[..len], b"kept");
//! # Ok::<(), bluestore_bluefs::Error>(())
//! ```

#![forbid(unsafe_code)]

mod anchor;
mod audit;
mod budget;
mod catalog;
mod disks;
mod error;
mod extent;
mod format;
mod fs;
mod inspect;
mod log;
mod log_image;
mod mount;
mod reader;
mod remains;
mod repairs;
mod replay;
mod rewrite;
mod source;
mod space;
mod state;
mod stripe;
mod volume;
mod writer;

pub use bluestore_blockdev::Purpose;
pub use error::{Damage, Error, Result};
pub use extent::Device;
pub use format::MAX_NAME_BYTES;
pub use fs::BlueFs;
pub use inspect::{Problem, Usage};
pub use reader::{FileReader, Scrubbed};
pub use remains::Remains;
pub use source::{AllocatorSource, SpaceSource};
pub use stripe::Redundancy;
pub use volume::{SUPERBLOCK_BYTES, Volume};
pub use writer::FileWriter;
