//! The open connections: counted to bound them, and kept to end them.

use std::net::Shutdown;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use socket2::Socket;

#[derive(Default)]
pub(crate) struct Connections {
    open: Mutex<Vec<Arc<Socket>>>,
    closed: Condvar,
}

/// Dropping it closes the connection and frees its place.
pub(crate) struct Connection<'a> {
    all: &'a Connections,
    pub(crate) socket: Arc<Socket>,
}

impl Connections {
    /// Closes the socket instead if `limit` are open.
    pub(crate) fn admit(&self, socket: Socket, limit: usize) -> Option<Connection<'_>> {
        let mut open = self.open.lock();
        (open.len() < limit).then(|| {
            let socket = Arc::new(socket);
            open.push(socket.clone());
            Connection { all: self, socket }
        })
    }

    /// Ends all input, and after `grace` also the output of those who have not taken their replies.
    pub(crate) fn close_all(&self, grace: Duration) {
        // It fails only for a socket whose peer has already gone.
        let end = |open: &[Arc<Socket>], how| open.iter().for_each(|one| drop(one.shutdown(how)));
        let mut open = self.open.lock();
        end(&open, Shutdown::Read);
        self.closed.wait_while_for(&mut open, |open| !open.is_empty(), grace);
        end(&open, Shutdown::Both);
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.all.open.lock().retain(|other| !Arc::ptr_eq(other, &self.socket));
        self.all.closed.notify_all();
    }
}
