//! Keeps a [`bluestore::Store`]'s collections on several machines, so that losing one loses nothing.
//!
//! Each machine runs a [`Node`] on a store of its own. Collections are spread over *groups*, and a few
//! nodes have a *replica* of each group. The replicas agree on a log of transactions by Raft, which
//! is [openraft]'s work, and talk by [tonic]. A [`Client`] is a [`bluestore::Writable`].
//!
//! ```
//! use bluestore::Transaction;
//! use bluestore_replica::{Client, ClusterAddress, Config, Node, Shape};
//!
//! # use std::sync::Arc;
//! # let new_store = || {
//! #     let device = Arc::new(bluestore::blockdev::sim::SimDevice::new(32 << 20, 1));
//! #     let kv = Arc::new(bluestore::kvstore::MemKv::new(bluestore::merge_router()));
//! #     let parts = || bluestore::Parts::new(device.clone(), kv.clone());
//! #     bluestore::Store::mkfs_on(parts(), &Default::default())?;
//! #     bluestore::Store::mount_on(parts(), &Default::default())
//! # };
//! let mut config = Config::new("demo".parse()?);
//! config.listen.set_port(0);
//! let mut nodes = Vec::new();
//! for _ in 0..3 {
//!     nodes.push(Node::start(new_store()?, config.clone())?);
//! }
//! let cluster = ClusterAddress::new(config.cluster, nodes.iter().map(Node::address));
//! let client = Client::found(&cluster, Shape::default())?;
//!
//! client.commit("notes", Transaction::new().create_collection().write("draft", 0, "hello"))?;
//! drop(nodes.pop());
//! assert_eq!(client.read("notes", "draft", 0, 100)?, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]
// openraft's futures nest deeply within ours.
#![recursion_limit = "256"]

// No module imports from a group above its own.

mod node;
#[cfg(test)]
mod tests;

mod client;

mod state;

mod storage;

mod group_peers;

mod wire;

mod model;

mod blocking;
mod error;
mod pacer;

pub use self::client::{
    Client, ClusterAddress, Concern, ConcernKind, GroupStatus, Health, NodeStatus, Obstacle,
    ReplicaProblem, ReplicaStatus, Status,
};
pub use self::error::{Error, ErrorKind, Result};
pub use self::model::limits::MAX_PAYLOAD;
pub use self::model::{Address, ClusterName, GroupId, Shape};
#[doc(hidden)]
pub use self::node::fuzzing;
pub use self::node::{Config, Node, ShutdownHandle};
pub use self::storage::is_node_store;
pub use self::wire::Tls;
