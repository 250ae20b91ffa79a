//! Aligned asynchronous I/O on files and block devices, and a simulated device that loses power.
//!
//! Gather reads and writes in an [`IoContext`] and hand it to a [`BlockDevice`], which either calls
//! back when the last request has ended ([`submit`](BlockDevice::submit)) or returns then
//! ([`run`](BlockDevice::run)). A completed write is readable; it is durable only after a
//! [`flush`](BlockDevice::flush).
//!
//! - [`FileDevice`] is the real thing: `O_DIRECT` with Linux kernel AIO or io_uring.
//! - [`sim::SimDevice`] lives in memory, and tears writes, fails and stalls on request.
//! - [`CopyOnWriteDevice`] reads another device, and keeps its writes in memory.
//! - [`CountingDevice`] counts the work of any other by its [`Purpose`], which each request carries.
//! - With the `conformance` feature, `conformance::run` tests an implementation of your own.
//!
//! ```
//! use bluestore_blockdev::{AlignedBuf, BlockDevice, FileDevice, FileOptions, IoContext};
//!
//! let file = tempfile::NamedTempFile::new()?;
//! file.as_file().set_len(1 << 20)?;
//! let device = FileDevice::open(file.path(), &FileOptions::default())?;
//!
//! let mut io = IoContext::new();
//! io.write(8192, AlignedBuf::copy_of(&[7; 4096]).freeze());
//! device.run(io)?;
//! device.flush()?;
//!
//! let mut io = IoContext::new();
//! io.read(8192, 4096);
//! assert_eq!(device.run(io)?[0][..], [7; 4096]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The kernel reads and writes our memory after the call that asked for it has returned.
#![allow(unsafe_code)]

mod buf;
#[cfg(feature = "conformance")]
pub mod conformance;
mod context;
mod copy_on_write;
mod counting;
mod device;
mod error;
mod file;
mod geometry;
mod queue;
pub mod sim;
mod traffic;
mod worker;

pub use bluestore_purpose::{CollectionNumber, Lifetime, Purpose, Tag};
pub use buf::{ALIGNMENT, AlignedBuf, PoolLimit, aligned};
pub use bytes::Bytes;
pub use context::{IoContext, Request};
pub use copy_on_write::CopyOnWriteDevice;
pub use counting::CountingDevice;
pub use device::{BlockDevice, Completion};
pub use error::{Error, Result, User};
pub use file::{FileDevice, FileOptions};
pub use geometry::{DeviceKind, Geometry};
pub use queue::Backend;
pub use traffic::{DeviceStats, Traffic};
