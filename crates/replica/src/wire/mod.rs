//! The calls that a node answers, and how they travel: gRPC by tonic, with postcard for a codec.

pub(crate) mod calls;
mod codec;
mod connections;
mod peers;
mod same_user;
mod server;
mod tls;

pub(crate) use self::calls::{Call, CallError};
pub(crate) use self::codec::Header;
pub(crate) use self::peers::Peers;
pub(crate) use self::server::{Incoming, Listener, Replies, Service, bind};
pub use self::tls::Tls;

/// A stalled stream takes only its own window of the connection's, so heartbeats get past it.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 64 << 20;

/// A connection that is silent for so long is pinged, and one that ignores that is closed.
const PING_AFTER: std::time::Duration = std::time::Duration::from_secs(1);
const PING_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(3);
