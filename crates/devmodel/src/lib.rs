//! Models of an SSD and of a spinning disk, for experiments on write amplification and placement.
//!
//! A model wraps any [`BlockDevice`](blockdev::BlockDevice). That device holds the bytes, and the model
//! works out what the same requests would have cost. It delays nothing, and changes no byte.
//!
//! - [`Flash`] counts the pages that an SSD writes, those that its cleaning copies included.
//! - [`Disk`] adds up the time that a disk spends on seeks, rotation and transfer.
//! - [`MemoryDevice`] keeps no sector of zeros. A workload that writes zeros as its data thus takes
//!   memory only for metadata, and an experiment can have a device of 1 TiB.
//! - [`Model`] is the trait for a model of your own.
//!
//! ```
//! use std::sync::Arc;
//!
//! use bluestore_devmodel::blockdev::{BlockDevice, IoContext};
//! use bluestore_devmodel::{Flash, FlashOptions, MemoryDevice};
//!
//! let ssd = Flash::on(Arc::new(MemoryDevice::new(1 << 40)), &FlashOptions::default())?;
//! let mut io = IoContext::new();
//! io.write(1 << 39, vec![7; 8192].into());
//! ssd.run(io)?;
//! assert_eq!(ssd.with(|flash| flash.stats().bytes_written), 8192);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod disk;
mod flash;
mod memory;
mod model;

pub use bluestore_blockdev as blockdev;

pub use self::disk::{Disk, DiskOptions, DiskStats};
pub use self::flash::{Cleaning, Flash, FlashOptions, FlashStats, Streams, greedy_amplification};
pub use self::memory::MemoryDevice;
pub use self::model::{BadOptions, Model, Modelled};
