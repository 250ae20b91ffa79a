//! The protocol's messages and their bytes. Every number is big-endian.

pub(crate) mod handshake;
mod reply;
mod request;

use std::io;

pub(crate) use self::reply::{Answer, Errno, Failure, Framing, Run};
pub(crate) use self::request::{Command, Flags, Request};

/// The longest read or write: the size that the protocol tells clients is always safe.
pub(crate) const MAX_PAYLOAD: u32 = 32 << 20;

/// The protocol's limit on names and messages.
pub(crate) const MAX_STRING: usize = 4096;

/// The one metadata context, and the number that this server gives it.
pub(crate) const ALLOCATION: &[u8] = b"base:allocation";
pub(crate) const ALLOCATION_ID: u32 = 1;

/// A fault of the client's that the connection cannot go on after.
pub(crate) fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}
