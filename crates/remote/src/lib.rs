//! Offers a mounted [`bluestore::Store`] to other processes of the same user, and connects to one.
//!
//! A store has one writer. While that program keeps a [`Server`], the `bluestore` command works on
//! its live store, and so does any program with a [`Client`].
//!
//! ```
//! use std::sync::Arc;
//!
//! use bluestore::{MkfsOptions, Options, Store, Transaction};
//! use bluestore_remote::{Client, Server};
//!
//! # let scratch = tempfile::tempdir()?;
//! # let path = scratch.path().join("store");
//! Store::mkfs(&path, 8 << 20, &MkfsOptions::default())?;
//! let store = Arc::new(Store::mount(&path, &Options::default())?);
//! let _server = Server::start(store.clone(), &path)?;
//!
//! // In another process:
//! let client = Client::connect(&path)?;
//! client.commit("notes", Transaction::new().create_collection().write("draft", 0, "hello"))?;
//! assert_eq!(client.read("notes", "draft", 0, 100)?, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The two talk through a Unix socket in Linux's abstract namespace, so they must share a network
//! namespace. A client can do no more than it could do to the store's device itself.

#![forbid(unsafe_code)]

// No module imports from a group above its own.

mod client;
mod prometheus;

mod server;

mod access;
#[doc(hidden)]
pub mod listener;

mod protocol;
mod socket;

pub use self::access::Access;
pub use self::client::Client;
pub use self::protocol::Expansion;
pub use self::server::{Host, Server};
#[doc(hidden)]
pub use self::socket::{FileId, device_of};
