//! The open connections: counted to bound them, and kept to end them.

use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use socket2::Socket;

#[derive(Default)]
pub(crate) struct Connections {
    /// The oldest first.
    open: Mutex<Vec<(Arc<Socket>, Phase)>>,
    closed: Condvar,
}

#[derive(PartialEq, Eq)]
enum Phase {
    Handshake,
    Transmission,
}

/// Dropping it closes the connection and frees its place.
pub(crate) struct Connection<'a> {
    all: &'a Connections,
    pub(crate) socket: Arc<Socket>,
}

impl Connections {
    /// If `limit` are open, the one that has been longest in its handshake gives up its place, so
    /// that idle connections keep nobody out. If there is none, this closes `socket` instead.
    pub(crate) fn admit(&self, socket: Socket, limit: usize) -> Option<Connection<'_>> {
        let mut open = self.open.lock();
        if open.len() >= limit {
            let (oldest, _) = open.iter().find(|(_, phase)| *phase == Phase::Handshake)?;
            end(oldest, Shutdown::Both);
            self.closed.wait_while(&mut open, |open| open.len() >= limit);
        }
        let socket = Arc::new(socket);
        open.push((socket.clone(), Phase::Handshake));
        Some(Connection { all: self, socket })
    }

    /// Ends all input, and after `grace` also the output of those who have not taken their replies.
    pub(crate) fn close_all(&self, grace: Duration) {
        let mut open = self.open.lock();
        open.iter().for_each(|(socket, _)| end(socket, Shutdown::Read));
        self.closed.wait_while_for(&mut open, |open| !open.is_empty(), grace);
        open.iter().for_each(|(socket, _)| end(socket, Shutdown::Both));
    }
}

fn end(socket: &Socket, how: Shutdown) {
    // It fails only for a socket whose peer has already gone.
    drop(socket.shutdown(how));
}

impl Connection<'_> {
    /// From now on it keeps its place.
    pub(crate) fn end_handshake(&self) {
        let mut open = self.all.open.lock();
        let own = open.iter_mut().filter(|(socket, _)| Arc::ptr_eq(socket, &self.socket));
        own.for_each(|(_, phase)| *phase = Phase::Transmission);
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.all.open.lock().retain(|(other, _)| !Arc::ptr_eq(other, &self.socket));
        self.all.closed.notify_all();
    }
}
