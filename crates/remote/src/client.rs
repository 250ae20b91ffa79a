//! The client's side: one connection, with one request on it at a time.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::ops::Deref;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bluestore::{Commit, Error, ErrorKind, Escaped, ReadReply, ReadRequest, Readable};
use bluestore::{RemoteCause, Result, Writable, WriteRequest};
use parking_lot::Mutex;
use socket2::Socket;

use crate::access::{self, Access};
use crate::protocol::{self, Expansion, Reply, Request, SnapshotId, Welcome};
use crate::socket;

const GONE: &str = "the process that served the store has ended";

/// A connection to a store that another process serves. It has the calls of a [`Writable`].
///
/// Its clones share the connection, and their calls take turns. If the server ends, a read fails
/// with [`Unavailable`](ErrorKind::Unavailable), and a change with
/// [`OutcomeUnknown`](ErrorKind::OutcomeUnknown).
#[derive(Clone, Debug)]
pub struct Client {
    socket: Arc<Mutex<Socket>>,
    wanted: Access,
    db_device: Option<PathBuf>,
}

impl Client {
    /// Connects to the server of the store at `path`. Changes are refused unless this process could
    /// open the store's device for writing.
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let not_served = || unavailable(format!("no process of this user serves {}", shown(path)));
        Self::find(path, Access::Write)?.ok_or_else(not_served)
    }

    /// Like [`connect`](Self::connect), but gives `None` if there is no server, and can ask for less.
    pub fn find(path: impl AsRef<Path>, wanted: Access) -> Result<Option<Self>> {
        let device = socket::device_of(path.as_ref());
        let Some(socket) = socket::find_server(&device) else { return Ok(None) };
        let Ok(is_understood) = protocol::greet(&socket) else { return Ok(None) };
        if !is_understood {
            return Err(unavailable("another version of bluestore serves the store: use that one"));
        }
        let proof = access::open_proof(&device, wanted)
            .map_err(|error| unavailable(format!("cannot open {}: {error}", shown(&device))))?;
        let welcome = access::send_proof(&socket, &proof).and_then(|()| protocol::receive(&socket));
        let Welcome { db_device } = welcome.map_err(|_| unavailable(GONE))?;
        Ok(Some(Self { socket: Arc::new(socket.into()), wanted, db_device }))
    }

    /// Where the store's second device is, if it has one.
    pub fn db_device(&self) -> Option<&Path> {
        self.db_device.as_deref()
    }

    /// See [`Host::expand`](crate::Host::expand).
    pub fn expand(&self, size: Option<u64>) -> Result<Expansion> {
        match self.ask(&Request::Expand(size))? {
            Reply::Expanded(expansion) => Ok(expansion),
            _ => Err(wrong_reply()),
        }
    }

    /// Sends bytes in place of requests, hangs up, and gives what comes back. For the fuzzer.
    #[doc(hidden)]
    pub fn send_raw(self, bytes: &[u8]) -> Vec<u8> {
        let (mut socket, mut replies) = (self.socket.lock(), Vec::new());
        // The server may hang up at any point.
        drop(socket.write_all(bytes).and(socket.shutdown(Shutdown::Write)));
        drop(socket.read_to_end(&mut replies));
        replies
    }

    fn ask(&self, request: &Request) -> Result<Reply> {
        if self.wanted == Access::Read && request.is_change() {
            return Err(ErrorKind::ReadOnly.into());
        }
        let socket = self.socket.lock();
        let reply = protocol::send(&*socket, request).and_then(|()| protocol::receive(&*socket));
        reply.unwrap_or_else(|_| {
            // What is left of this reply must not be taken for the next.
            drop(socket.shutdown(Shutdown::Both));
            Err(match request {
                Request::Write(_) | Request::Expand(_) => {
                    let why = format!("{GONE}, so the change may or may not have been made");
                    ErrorKind::OutcomeUnknown(why).into()
                }
                _ => unavailable(GONE),
            })
        })
    }

    fn read_from(&self, snapshot: Option<SnapshotId>, request: ReadRequest) -> Result<ReadReply> {
        match self.ask(&Request::Read(snapshot, request))? {
            Reply::Read(reply) => Ok(reply),
            _ => Err(wrong_reply()),
        }
    }

    fn take_snapshot(&self, collection: Option<&str>) -> Result<Box<dyn Readable>> {
        match self.ask(&Request::TakeSnapshot(collection.map(String::from)))? {
            Reply::Snapshot(id) => Ok(Box::new(Snapshot { client: self.clone(), id })),
            _ => Err(wrong_reply()),
        }
    }
}

impl Readable for Client {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        self.read_from(None, request)
    }
}

impl Writable for Client {
    fn execute(&self, request: WriteRequest) -> Result<Commit> {
        match self.ask(&Request::Write(request))? {
            Reply::Done => Ok(Commit::done(None)),
            Reply::Submitted(collection, version) => {
                let client = self.clone();
                Ok(Commit::remote(version, move || client.sync(&collection)))
            }
            _ => Err(wrong_reply()),
        }
    }

    fn snapshot(&self, collection: Option<&str>) -> Result<Box<dyn Readable + '_>> {
        self.take_snapshot(collection)
    }

    fn snapshot_owned(self: Arc<Self>, collection: Option<&str>) -> Result<Box<dyn Readable>> {
        self.take_snapshot(collection)
    }
}

impl Deref for Client {
    type Target = dyn Writable;

    fn deref(&self) -> &Self::Target {
        self
    }
}

#[derive(Debug)]
struct Snapshot {
    client: Client,
    id: SnapshotId,
}

impl Readable for Snapshot {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        self.client.read_from(Some(self.id), request)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        // If the server is gone, so is the snapshot.
        drop(self.client.ask(&Request::DropSnapshot(self.id)));
    }
}

fn shown(path: &Path) -> Escaped<'_> {
    Escaped::new(path.as_os_str().as_bytes())
}

fn unavailable(why: impl Into<String>) -> Error {
    ErrorKind::Unavailable(why.into()).into()
}

fn wrong_reply() -> Error {
    RemoteCause::Other.because("the server's reply is not that of the request").into()
}
