//! Serves an object as a disk, over the [NBD protocol]. It may be in any [`bluestore::Writable`]: a
//! store of this process, a served one or a cluster.
//!
//! A [`Disk`] is the object, and a [`Server`] is the socket that clients reach it through. [`Disks`]
//! are all objects of collections. A Unix socket or a loopback port is private to the server's
//! user. On any other address there is no authentication and no encryption: whoever can connect has
//! the disk.
//!
//! ```
//! use bluestore::Transaction;
//! use bluestore_nbd::{Disk, Options, Server};
//!
//! # use std::sync::Arc;
//! # let device = Arc::new(bluestore::blockdev::sim::SimDevice::new(8 << 20, 1));
//! # let kv = Arc::new(bluestore::kvstore::MemKv::new(bluestore::merge_router()));
//! # let parts = || bluestore::Parts::new(device.clone(), kv.clone());
//! # bluestore::Store::mkfs_on(parts(), &Default::default())?;
//! # let store = bluestore::Store::mount_on(parts(), &Default::default())?;
//! store.commit("vms", Transaction::new().create_collection().touch("a").truncate("a", 1 << 30))?;
//! let disk = Disk::open(&store, "vms", "a")?;
//!
//! let server = Server::tcp(([127, 0, 0, 1], 0).into())?;
//! let shutdown = server.shutdown_handle();
//! std::thread::scope(|scope| {
//!     let serving = scope.spawn(|| server.serve(&disk, &Options::default()));
//!     // Clients come and go. The store is still ours to use: a clone is a snapshot of the disk.
//!     let snapshot = store.commit("vms", Transaction::new().clone_object("a", "a@monday"));
//!     shutdown.shut_down();
//!     serving.join().unwrap().and(Ok(snapshot?))
//! })?;
//! # Ok::<(), bluestore_nbd::Error>(())
//! ```
//!
//! [NBD protocol]: https://github.com/NetworkBlockDevice/nbd/blob/master/doc/proto.md

#![forbid(unsafe_code)]

mod collection;
mod disk;
mod disks;
mod error;
mod negotiation;
mod peer;
mod server;
mod socket_file;
mod stats;
mod stream;
mod transmission;
mod wire;

pub use self::disk::Disk;
pub use self::disks::Disks;
pub use self::error::{Error, Result};
pub use self::server::{Options, Server, ShutdownHandle};
pub use self::stats::Stats;
