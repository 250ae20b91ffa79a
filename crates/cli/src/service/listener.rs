//! A listening socket that another thread can close.

use std::io;
use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use socket2::Socket;

/// The pause after a failure to accept, such as a lack of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Listener(Socket);

/// Dropping it makes its listener's [`incoming`](Listener::incoming) end.
pub(super) struct Open<'a>(&'a Socket);

impl Listener {
    pub(super) fn new(socket: impl Into<Socket>) -> Self {
        Self(socket.into())
    }

    pub(super) fn open(&self) -> Open<'_> {
        Open(&self.0)
    }

    pub(super) fn incoming(&self) -> impl Iterator<Item = Socket> {
        std::iter::from_fn(|| {
            loop {
                match self.0.accept() {
                    Ok((socket, _)) => return Some(socket),
                    // This is how Linux says that the socket has been shut down.
                    Err(error) if error.kind() == io::ErrorKind::InvalidInput => return None,
                    Err(_) => thread::sleep(RETRY),
                }
            }
        })
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        drop(self.0.shutdown(Shutdown::Both));
    }
}
