//! Listening, and a thread for each client.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bluestore_remote::listener::{Connection, Listener, Policy};
use nix::unistd::geteuid;
use socket2::{Socket, TcpKeepalive};

use crate::disks::Exports;
use crate::negotiation::negotiate;
use crate::socket_file::SocketFile;
use crate::stream::Timed;
use crate::transmission::transmit;
use crate::{Disk, Disks, Error, Result, Stats, peer};

/// How long a TCP peer may be silent before the kernel checks that it still exists.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// What a server allows its clients. Start from `default()` and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A further connection takes the place of one that is still in its handshake, or else is
    /// closed at once. Each has two threads, and holds up to 32 MiB of requests and replies. The
    /// default is 32.
    pub max_connections: NonZeroUsize,
    /// The time for the whole handshake. The default is 10 seconds.
    pub handshake_timeout: Duration,
    /// The time that clients get to take their last replies at shutdown. The default is 2 seconds.
    pub shutdown_timeout: Duration,
    /// The ids of the users who may connect to a loopback address, besides this process's own and
    /// root. The default is none.
    pub allowed_users: Vec<u32>,
    /// How many more threads each connection has, to carry out its requests side by side. That is
    /// for a store whose calls wait for a network, such as a cluster. The default is 0.
    pub workers: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroUsize::new(32).unwrap() },
            handshake_timeout: Duration::from_secs(10),
            shutdown_timeout: Duration::from_secs(2),
            allowed_users: Vec::new(),
            workers: 0,
        }
    }
}

/// A listening socket. Clients can connect at once, and wait until [`serve`](Self::serve) runs.
#[derive(Debug)]
pub struct Server {
    /// Declared first, to be dropped first.
    _file: Option<SocketFile>,
    listener: Arc<Listener>,
    address: String,
    stats: Stats,
}

/// Stops a [`Server`] from another thread.
#[derive(Clone, Debug)]
pub struct ShutdownHandle(Weak<Listener>);

impl ShutdownHandle {
    /// Makes [`Server::serve`] finish, now or as soon as it is called. This does not wait for it.
    pub fn shut_down(&self) {
        if let Some(listener) = self.0.upgrade() {
            listener.stop();
        }
    }
}

impl Server {
    /// Listens on a Unix socket, which has mode 0600 and is removed when the server is dropped.
    ///
    /// A socket that a dead server left there is replaced. Anything else is an error.
    pub fn unix(path: impl AsRef<Path>) -> Result<Self> {
        let (file, listener) = SocketFile::bind(path.as_ref())?;
        Ok(Self::new(listener.into(), Some(file), path.as_ref().display().to_string()))
    }

    /// Listens on a TCP address. With port 0 the system picks one: see
    /// [`tcp_address`](Self::tcp_address).
    ///
    /// A loopback address is only for the [allowed users](Options::allowed_users). Any other is
    /// open to all who can reach it.
    pub fn tcp(address: SocketAddr) -> Result<Self> {
        match TcpListener::bind(address) {
            Ok(listener) => Ok(Self::new(listener.into(), None, address.to_string())),
            Err(cause) => Err(Error::Listen { address: address.to_string(), cause }),
        }
    }

    fn new(socket: Socket, file: Option<SocketFile>, address: String) -> Self {
        Self {
            _file: file,
            listener: Listener::new(socket).into(),
            address,
            stats: Stats::default(),
        }
    }

    /// The address that it listens on, unless that is a Unix socket.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.listener.socket().local_addr().ok()?.as_socket()
    }

    /// Its counts, which go on growing while it serves.
    pub fn stats(&self) -> Stats {
        self.stats.clone()
    }

    /// A handle that ends [`serve`](Self::serve).
    pub fn shutdown_handle(&self) -> ShutdownHandle {
        ShutdownHandle(Arc::downgrade(&self.listener))
    }

    /// Serves `disk` until it is [shut down](ShutdownHandle::shut_down). It then answers the
    /// requests under way and closes every connection. `Ok` means that every write that was
    /// answered is durable, flushed or not.
    pub fn serve(self, disk: &Disk<'_>, options: &Options) -> Result<()> {
        self.serve_exports(Exports::One(disk), options)
    }

    /// Like [`serve`](Self::serve), for clients that each pick one of `disks` by name.
    pub fn serve_all(self, disks: &Disks<'_>, options: &Options) -> Result<()> {
        self.serve_exports(Exports::All(disks), options)
    }

    fn serve_exports(self, exports: Exports<'_, '_>, options: &Options) -> Result<()> {
        let policy = Policy {
            thread_name: "nbd_requests",
            max_connections: options.max_connections.get(),
            shutdown_timeout: options.shutdown_timeout,
            log,
        };
        let check = |client: &Socket| self.check_user(client, options);
        let accepting =
            self.listener.run(&policy, check, |client| self.talk(client, exports, options));
        exports.sync()?;
        accepting.map_err(|cause| Error::Listen { address: self.address.clone(), cause })
    }

    fn check_user(&self, client: &Socket, options: &Options) -> io::Result<()> {
        if !self.tcp_address().is_some_and(|address| address.ip().to_canonical().is_loopback()) {
            return Ok(());
        }
        let user = peer::user_of(client)?;
        match [0, geteuid().as_raw()].contains(&user) || options.allowed_users.contains(&user) {
            true => Ok(()),
            false => Err(io::Error::other(format!("user {user} is not allowed"))),
        }
    }

    fn talk(
        &self,
        connection: &Connection<'_>,
        exports: Exports<'_, '_>,
        options: &Options,
    ) -> io::Result<()> {
        let socket = connection.socket();
        if !socket.local_addr()?.is_unix() {
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        }
        let mut timed = Timed::new(socket, options.handshake_timeout);
        let picked = negotiate(&mut timed, exports, || connection.end_handshake())?;
        let Some((disk, terms)) = picked else { return Ok(()) };
        timed.lift_limit()?;
        transmit(socket, &disk, terms, &self.listener, &self.stats, options.workers)
    }
}

fn log(what: &str, error: io::Error) {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            tracing::debug!(%error, "a client has gone");
        }
        _ => tracing::warn!(%error, "{what}"),
    }
}
