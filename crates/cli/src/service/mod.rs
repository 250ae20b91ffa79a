//! One way to a store, whether this process has mounted it or another has, or to a cluster.
//!
//! A command makes calls of a [`Client`](client::Client). Each becomes a request, which a session
//! carries out: directly, or at the other end of a Unix socket.
//!
//! ```text
//! command -> client -+-----------------------------+-> session -> Store
//!                    +-> socket  ~ ~ ~ ~ ~>  host -+
//!                    +-> cluster session  ~ ~ ~ ~>  nodes
//! ```

mod access;
pub(crate) mod client;
mod cluster_session;
pub(crate) mod expansion;
pub(crate) mod host;
mod listener;
pub(crate) mod prometheus;
pub(crate) mod protocol;
mod session;
pub(crate) mod signals;
pub(crate) mod slot;
pub(crate) mod socket;
