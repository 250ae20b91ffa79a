//! A listening socket with a thread for each client. The NBD server uses it too.
//!
//! The number of connections is bounded, and idle ones keep nobody out: at the limit, the one that
//! has been longest in its handshake gives up its place.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use socket2::Socket;

/// The pause after a failure to accept, such as a lack of file descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// How a [`Listener`] treats its clients.
#[derive(Debug)]
pub struct Policy {
    /// For their threads.
    pub thread_name: &'static str,
    /// If so many have ended their handshake, a further one is closed at once.
    pub max_connections: usize,
    /// The time that they get to take their last replies at shutdown.
    pub shutdown_timeout: Duration,
    /// Is told what happened to a client, and why.
    pub log: fn(&str, io::Error),
}

/// A socket that is listening, and its open connections.
#[derive(Debug)]
pub struct Listener {
    socket: Socket,
    stopping: AtomicBool,
    /// The oldest first.
    open: Mutex<Vec<(Arc<Socket>, Phase)>>,
    closed: Condvar,
}

#[derive(Debug, PartialEq, Eq)]
enum Phase {
    Handshake,
    Established,
}

impl Listener {
    /// Takes a socket that listens already.
    pub fn new(socket: Socket) -> Self {
        Self { socket, stopping: false.into(), open: Mutex::default(), closed: Condvar::new() }
    }

    /// The listening socket.
    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// Makes [`run`](Self::run) finish, now or as soon as it is called. This does not wait for it.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
        // On Linux this wakes `accept`.
        end(&self.socket, Shutdown::Both);
    }

    /// Whether [`stop`](Self::stop) has been called.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Has `talk` serve each client that passes `check`, until it is stopped. It then closes every
    /// connection, and waits for their threads.
    pub fn run(
        &self,
        policy: &Policy,
        check: impl Fn(&Socket) -> io::Result<()>,
        talk: impl Fn(&Connection<'_>) -> io::Result<()> + Sync,
    ) -> io::Result<()> {
        let talk = &talk;
        let dropped = |error| (policy.log)("dropped a client", error);
        thread::scope(|scope| {
            let outcome = loop {
                let socket = match self.socket.accept() {
                    _ if self.is_stopping() => break Ok(()),
                    Ok((socket, _)) => socket,
                    // The socket is not listening any more.
                    Err(error) if error.kind() == ErrorKind::InvalidInput => break Err(error),
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    Err(error) => {
                        (policy.log)("cannot accept a client", error);
                        thread::sleep(ACCEPT_RETRY);
                        continue;
                    }
                };
                match check(&socket).and_then(|()| self.admit(socket, policy.max_connections)) {
                    Ok(connection) => {
                        let thread = thread::Builder::new().name(policy.thread_name.into());
                        let talk = move || talk(&connection).unwrap_or_else(dropped);
                        thread.spawn_scoped(scope, talk).map_or_else(dropped, drop);
                    }
                    Err(error) => (policy.log)("refused a client", error),
                }
            };
            self.close_all(policy.shutdown_timeout);
            outcome
        })
    }

    fn admit(&self, socket: Socket, limit: usize) -> io::Result<Connection<'_>> {
        let mut open = self.open.lock();
        if open.len() >= limit {
            let full = || io::Error::other(format!("too many connections: the limit is {limit}"));
            let oldest = open.iter().find(|(_, phase)| *phase == Phase::Handshake);
            end(&oldest.ok_or_else(full)?.0, Shutdown::Both);
            self.closed.wait_while(&mut open, |open| open.len() >= limit);
        }
        let socket = Arc::new(socket);
        open.push((socket.clone(), Phase::Handshake));
        Ok(Connection { listener: self, socket })
    }

    /// Ends all input, and after `grace` also the output of those who have not taken their replies.
    fn close_all(&self, grace: Duration) {
        let mut open = self.open.lock();
        open.iter().for_each(|(socket, _)| end(socket, Shutdown::Read));
        self.closed.wait_while_for(&mut open, |open| !open.is_empty(), grace);
        open.iter().for_each(|(socket, _)| end(socket, Shutdown::Both));
    }
}

fn end(socket: &Socket, how: Shutdown) {
    // It fails only for a socket that has ended already.
    drop(socket.shutdown(how));
}

/// One client. Dropping it closes the connection and frees its place.
#[derive(Debug)]
pub struct Connection<'a> {
    listener: &'a Listener,
    socket: Arc<Socket>,
}

impl Connection<'_> {
    /// The client's socket.
    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    /// From now on it keeps its place.
    pub fn end_handshake(&self) {
        let mut open = self.listener.open.lock();
        let own = open.iter_mut().filter(|(socket, _)| Arc::ptr_eq(socket, &self.socket));
        own.for_each(|(_, phase)| *phase = Phase::Established);
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.listener.open.lock().retain(|(other, _)| !Arc::ptr_eq(other, &self.socket));
        self.listener.closed.notify_all();
    }
}
