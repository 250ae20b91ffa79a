//! Listening, and a thread for each client.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use nix::unistd::geteuid;
use socket2::{Socket, TcpKeepalive};

use crate::connections::{Connection, Connections};
use crate::disks::Exports;
use crate::negotiation::negotiate;
use crate::peer;
use crate::socket_file::SocketFile;
use crate::stream::Timed;
use crate::transmission::transmit;
use crate::{Disk, Disks, Error, Result};

/// How long a TCP peer may be silent before the kernel checks that it still exists.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// The pause after a failure to accept, such as a lack of file descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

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
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroUsize::new(32).unwrap() },
            handshake_timeout: Duration::from_secs(10),
            shutdown_timeout: Duration::from_secs(2),
            allowed_users: Vec::new(),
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
}

#[derive(Debug)]
struct Listener {
    socket: Socket,
    stopping: AtomicBool,
}

/// Stops a [`Server`] from another thread.
#[derive(Clone, Debug)]
pub struct ShutdownHandle(Weak<Listener>);

impl ShutdownHandle {
    /// Makes [`Server::serve`] finish, now or as soon as it is called. This does not wait for it.
    pub fn shut_down(&self) {
        if let Some(listener) = self.0.upgrade() {
            listener.stopping.store(true, Ordering::SeqCst);
            // On Linux this wakes `accept`. It fails only if it has been done before.
            drop(listener.socket.shutdown(Shutdown::Both));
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
        let listener = Arc::new(Listener { socket, stopping: AtomicBool::new(false) });
        Self { _file: file, listener, address }
    }

    /// The address that it listens on, unless that is a Unix socket.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.listener.socket.local_addr().ok()?.as_socket()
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
        let connections = Connections::default();
        let accepting = thread::scope(|scope| {
            let accepting = self.accept_each(|socket| {
                if let Err(error) = self.check_user(&socket, options) {
                    return tracing::warn!(%error, "refused a client");
                }
                let Some(connection) = connections.admit(socket, options.max_connections.get())
                else {
                    let limit = options.max_connections;
                    return tracing::warn!(limit, "refused a client: too many connections");
                };
                let server = &self;
                let talk = move || log_end(server.talk(&connection, exports, options));
                let thread = thread::Builder::new().name("nbd_requests".into());
                log_end(thread.spawn_scoped(scope, talk).map(drop));
            });
            connections.close_all(options.shutdown_timeout);
            accepting
        });
        exports.sync()?;
        accepting.map_err(|cause| Error::Listen { address: self.address.clone(), cause })
    }

    fn accept_each(&self, mut start: impl FnMut(Socket)) -> io::Result<()> {
        loop {
            match self.listener.socket.accept() {
                _ if self.listener.stopping.load(Ordering::SeqCst) => return Ok(()),
                Ok((socket, _)) => start(socket),
                // The socket is not listening any more.
                Err(error) if error.kind() == ErrorKind::InvalidInput => return Err(error),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a client");
                    thread::sleep(ACCEPT_RETRY);
                }
            }
        }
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
        let socket = &*connection.socket;
        if !socket.local_addr()?.is_unix() {
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        }
        let mut timed = Timed::new(socket, options.handshake_timeout);
        let picked = negotiate(&mut timed, exports, || connection.end_handshake())?;
        let Some((disk, terms)) = picked else { return Ok(()) };
        timed.lift_limit()?;
        transmit(socket, &disk, terms, &self.listener.stopping)
    }
}

fn log_end(outcome: io::Result<()>) {
    let Err(error) = outcome else { return };
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            tracing::debug!(%error, "a client has gone");
        }
        _ => tracing::warn!(%error, "dropped a client"),
    }
}
