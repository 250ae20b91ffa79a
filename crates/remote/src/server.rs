//! The server's side: a thread and a session for each client.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bluestore::{
    Error, ErrorKind, Readable, RemoteCause, Result, Store, UploadId, Writable, WriteRequest,
};
use socket2::Socket;

use crate::access::{self, Access};
use crate::listener::{Connection, Listener, Policy};
use crate::protocol::{self, Expansion, Reply, Request, SnapshotId, Welcome};
use crate::socket::{self, FileId};

/// Further ones are turned away, and find the store locked.
const MAX_CLIENTS: usize = 256;

/// What a [`Server`] offers: a [`Store`], or something that can mount its store anew.
pub trait Host: Send + Sync {
    /// The store. A client keeps it for one request, or while it has a snapshot or an upload.
    fn store(self: Arc<Self>) -> Result<Arc<Store>>;

    /// Where the store's second device is, so that no command takes it for a file to write.
    fn db_device(&self) -> Option<PathBuf>;

    /// Grows the store's file to `size`, if there is one, and takes all new space into use.
    fn expand(&self, _size: Option<u64>) -> Result<Expansion> {
        let why = "the program that serves the store cannot expand it: stop that first";
        Err(ErrorKind::Unavailable(why.into()).into())
    }
}

impl Host for Store {
    fn store(self: Arc<Self>) -> Result<Arc<Store>> {
        Ok(self)
    }

    fn db_device(&self) -> Option<PathBuf> {
        // A client has another working folder.
        std::path::absolute(&self.label().db_device.as_ref()?.path).ok()
    }
}

/// Offers a store until it is dropped. Then its clients' calls fail, their unfinished uploads are
/// abandoned, and it lets go of the store.
#[derive(Debug)]
#[must_use = "the store is offered only while this lives"]
pub struct Server {
    listener: Arc<Listener>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Server {
    /// Starts to take clients, on threads of its own. `path` is the one that the store was mounted
    /// from. Clients find it by any path to the same device.
    pub fn start(host: Arc<dyn Host>, path: impl AsRef<Path>) -> io::Result<Self> {
        let device = FileId::at(&socket::device_of(path.as_ref()))?;
        let socket = socket::listen(&device)?;
        let talk = move |client: &Connection<'_>| serve_client(host.clone(), &device, client);
        Self::spawn(socket, "remote", MAX_CLIENTS, socket::check_user, talk)
    }

    pub(crate) fn spawn(
        socket: Socket,
        thread_name: &'static str,
        max_connections: usize,
        check: fn(&Socket) -> io::Result<()>,
        talk: impl Fn(&Connection<'_>) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        // What goes wrong with a connection is its client's to report.
        let (shutdown_timeout, log) = (Duration::ZERO, |_: &str, _| {});
        let policy = Policy { thread_name, max_connections, shutdown_timeout, log };
        let listener = Arc::new(Listener::new(socket));
        let (shared, thread) = (listener.clone(), thread::Builder::new().name(thread_name.into()));
        Ok(Self { listener, thread: Some(thread.spawn(move || shared.run(&policy, check, talk))?) })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.listener.stop();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn serve_client(host: Arc<dyn Host>, device: &FileId, client: &Connection<'_>) -> io::Result<()> {
    let socket = client.socket();
    if !protocol::greet(socket)? {
        return Ok(());
    }
    let access = access::verify(socket, device)?;
    client.end_handshake();
    protocol::send(socket, &Welcome { db_device: host.db_device() })?;
    let (snapshots, last_snapshot, uploads) = Default::default();
    let mut session = Session { host, access, snapshots, last_snapshot, uploads };
    loop {
        protocol::send(socket, &session.handle(protocol::receive(socket)?))?;
    }
}

/// What one client may do, and what it holds.
struct Session {
    host: Arc<dyn Host>,
    access: Access,
    snapshots: HashMap<SnapshotId, Box<dyn Readable>>,
    last_snapshot: SnapshotId,
    /// Each with its collection. It keeps the store mounted, since a mount would remove it.
    uploads: HashMap<UploadId, (String, Arc<Store>)>,
}

impl Session {
    fn handle(&mut self, request: Request) -> Result<Reply> {
        if self.access == Access::Read && request.is_change() {
            let why =
                "the store is read-only here: this program cannot open its device for writing";
            return Err(Error::from(ErrorKind::ReadOnly).with_message(why));
        }
        let store = || self.host.clone().store();
        match request {
            Request::Read(None, request) => store()?.answer(request).map(Reply::Read),
            Request::Read(Some(id), request) => {
                let unknown = || RemoteCause::Invalid.because("no such snapshot");
                self.snapshots.get(&id).ok_or_else(unknown)?.answer(request).map(Reply::Read)
            }
            Request::Write(request) => self.write(store()?, request),
            Request::TakeSnapshot(collection) => {
                let snapshot = Writable::snapshot_owned(store()?, collection.as_deref())?;
                self.last_snapshot += 1;
                self.snapshots.insert(self.last_snapshot, snapshot);
                Ok(Reply::Snapshot(self.last_snapshot))
            }
            Request::DropSnapshot(id) => {
                self.snapshots.remove(&id);
                Ok(Reply::Done)
            }
            Request::Expand(size) => self.host.expand(size).map(Reply::Expanded),
        }
    }

    fn write(&mut self, store: Arc<Store>, request: WriteRequest) -> Result<Reply> {
        let commit = store.execute(request.clone())?;
        let to_sync = match request {
            WriteRequest::Submit { collection, .. } => Some(collection),
            WriteRequest::StartUpload { collection, upload, .. }
            | WriteRequest::StartUploadPastQuota { collection, upload, .. } => {
                self.uploads.insert(upload, (collection.clone(), store));
                Some(collection)
            }
            WriteRequest::FinishUploads { uploads, .. } => {
                uploads.iter().for_each(|upload| _ = self.uploads.remove(&upload.upload));
                None
            }
            WriteRequest::Upload { upload, .. }
            | WriteRequest::CloneUpload { upload, .. }
            | WriteRequest::CloneUploadRanges { upload, .. } => {
                self.uploads.get(&upload).map(|it| it.0.clone())
            }
            WriteRequest::FinishUpload { upload, .. } | WriteRequest::AbandonUpload { upload } => {
                self.uploads.remove(&upload).map(|(collection, _)| collection)
            }
            _ => None,
        };
        to_sync.map_or_else(
            || commit.wait().map(|()| Reply::Done),
            |it| Ok(Reply::Submitted(it, commit.version())),
        )
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for (upload, (_, store)) in self.uploads.drain() {
            // If this fails, the next mount removes it.
            drop(store.execute(WriteRequest::AbandonUpload { upload }));
        }
    }
}
