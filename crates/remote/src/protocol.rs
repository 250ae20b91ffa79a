//! The messages on the socket. Only programs of one version speak to each other.
//!
//! Both sides send the greeting. The client sends its [proof of access](crate::access), and gets a
//! [`Welcome`]. Then each [`Request`] has one `Result<Reply>`. Reads and changes are the store's own
//! requests, which a cluster's nodes take too.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use bluestore::{Limit, ReadReply, ReadRequest, Statfs, Version, WriteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::Socket;

/// The number goes up with every change to a message, or to a type in one.
const GREETING: &str = "bluestore service 4";

/// A server that does not greet within this is stopped, or hangs.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);

/// The largest transaction, and room for its names.
const MAX_MESSAGE: u64 = 2 * Limit::Transaction.bytes();

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) db_device: Option<PathBuf>,
}

/// Names a snapshot within one connection, which it ends with at the latest.
pub(crate) type SnapshotId = u64;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Of the store, or of a snapshot.
    Read(Option<SnapshotId>, ReadRequest),
    Write(WriteRequest),
    /// Of one collection, or of all.
    TakeSnapshot(Option<String>),
    DropSnapshot(SnapshotId),
    /// With the file's new size, if it is to be grown first.
    Expand(Option<u64>),
}

impl Request {
    pub(crate) fn is_change(&self) -> bool {
        match self {
            Self::Read(..) | Self::TakeSnapshot(_) | Self::DropSnapshot(_) => false,
            Self::Write(request) => !matches!(request, WriteRequest::Sync { .. }),
            Self::Expand(_) => true,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Read(ReadReply),
    /// The change is durable once this collection is synced.
    Submitted(String, Option<Version>),
    Snapshot(SnapshotId),
    Expanded(Expansion),
}

/// What an expansion has come to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Expansion {
    /// The bytes that the store has gained.
    pub gained: u64,
    /// The bytes that it has gained on its db device.
    pub db_gained: u64,
    /// The bytes of its device that it now uses.
    pub size: u64,
    /// Its use of space afterwards.
    pub space: Statfs,
}

/// Has both sides say which protocol they speak, and returns whether it is the same.
pub(crate) fn greet(socket: &Socket) -> io::Result<bool> {
    socket.set_read_timeout(Some(GREETING_TIMEOUT))?;
    send(socket, &GREETING)?;
    let theirs: String = receive(socket)?;
    socket.set_read_timeout(None).map(|()| theirs == GREETING)
}

/// Writes the message's length, and then the message.
pub(crate) fn send(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut frame = postcard::to_extend(message, vec![0; 8]).map_err(io::Error::other)?;
    let len = frame.len() as u64 - 8;
    frame[..8].copy_from_slice(&len.to_le_bytes());
    out.write_all(&frame)
}

pub(crate) fn receive<T: DeserializeOwned>(mut input: impl Read) -> io::Result<T> {
    let mut len = [0; 8];
    input.read_exact(&mut len)?;
    let len = u64::from_le_bytes(len);
    let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a message is malformed");
    if len > MAX_MESSAGE {
        return Err(malformed());
    }
    let mut frame = Vec::with_capacity(len.min(8 << 20) as usize);
    if input.take(len).read_to_end(&mut frame)? as u64 != len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    postcard::from_bytes(&frame).map_err(|_| malformed())
}
