//! One way to a store, whether this process has mounted it or another has.
//!
//! A command makes calls of a [`Client`](client::Client). Each becomes a request, which a session
//! carries out: directly, or at the other end of a Unix socket.
//!
//! ```text
//! command -> client -+-----------------------------+-> session -> Store
//!                    +-> socket  ~ ~ ~ ~ ~>  host -+
//! ```

pub(crate) mod client;
pub(crate) mod expansion;
pub(crate) mod host;
mod listener;
pub(crate) mod prometheus;
pub(crate) mod protocol;
mod session;
pub(crate) mod slot;
pub(crate) mod socket;
