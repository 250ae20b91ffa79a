//! The calls that a node answers, and how they travel: gRPC by tonic, with postcard for a codec.
//!
//! A caller has two connections to a node. Short calls share one stream, the [`exchange`], on the
//! first. A call that carries much data is a gRPC call of its own on the second, so that heartbeats
//! and votes never queue behind it.

use std::time::Duration;

pub(crate) mod calls;
mod codec;
mod connections;
pub(crate) mod exchange;
mod locations;
mod message;
mod peers;
mod same_user;
mod server;
mod tls;

pub(crate) use self::calls::{Call, CallError};
pub(crate) use self::message::{Header, Incoming, Outgoing};
pub(crate) use self::peers::Peers;
pub(crate) use self::server::{Listener, Replies, Service, answer, bind};
pub use self::tls::Tls;

/// The longest message that is sent as a short one.
const SHORT_MESSAGE: u64 = 32 << 10;

/// A stalled stream takes only its own window of the connection's, so the others get past it.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = 64 << 20;
const LARGEST_FRAME: u32 = 256 << 10;

/// A connection that is silent for so long is pinged, and one that ignores that is closed.
const PING_AFTER: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(5);
/// On a connection with bulk data, the ping waits behind that.
const BULK_PING_TIMEOUT: Duration = Duration::from_secs(30);
