//! A device in memory that does the worst that a real one may.
//!
//! - A write reaches the volatile cache, and becomes readable, only when its context completes.
//! - The requests of a context take effect in random order, and so do contexts in flight together.
//! - A flush covers only the writes that completed before it began.
//! - When power returns, each sector written or discarded since is independently kept, lost, or
//!   left as any earlier unflushed write. That includes writes that were still in flight.
//! - Discarded sectors read as zeros or as garbage.
//! - On request, I/O fails ([`Fault`]), stalls ([`Hold`]) or stops at an exact step ([`Power`]).
//!
//! Every choice comes from the seed. One thread that uses only `run` and `flush` gets the same
//! results every time. With `submit`, `discard` or more threads, the scheduler decides which
//! contexts are in flight together.
//!
//! ```
//! use bluestore_blockdev::sim::SimDevice;
//! use bluestore_blockdev::{BlockDevice, IoContext};
//!
//! let device = SimDevice::new(1 << 20, 42);
//! let write = |byte| {
//!     let mut io = IoContext::new();
//!     io.write(0, vec![byte; 4096].into());
//!     device.run(io)
//! };
//! write(1)?;
//! device.flush()?;
//! device.power().cut_after(1);
//! write(2)?;
//! assert!(device.flush().is_err());
//!
//! device.power_cycle();
//! assert!(matches!(device.peek(0, 1)?[..], [1] | [2]));
//! # Ok::<(), bluestore_blockdev::Error>(())
//! ```

mod controls;
mod device;
mod disk;
mod faults;
mod holds;
mod medium;
mod simulator;

pub use device::SimDevice;
pub use faults::Fault;

pub use controls::{Hold, Power};
pub use medium::Unflushed;
