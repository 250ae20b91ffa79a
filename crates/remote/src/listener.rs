//! A listening socket with a thread for each peer, which idle peers cannot crowd.

use std::io;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle, Scope};
use std::time::Duration;

use socket2::Socket;

/// The pause after a failure to accept, such as a lack of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Listener {
    pub(crate) socket: Socket,
    /// For its threads.
    pub(crate) name: &'static str,
    /// One more takes the place of the oldest that is idle, or else is turned away.
    pub(crate) max_peers: usize,
    /// Asked before a peer takes a place.
    pub(crate) is_allowed: fn(&Socket) -> bool,
}

pub(crate) struct Peer {
    pub(crate) socket: Socket,
    is_idle: AtomicBool,
}

impl Peer {
    /// Call this once it has said what it wants. From then on it keeps its place.
    pub(crate) fn set_active(&self) {
        self.is_idle.store(false, Relaxed);
    }
}

/// Dropping it hangs up on all peers, and waits for their threads.
#[derive(Debug)]
pub(crate) struct Accepting {
    socket: Socket,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Accepting {
    fn drop(&mut self) {
        drop(self.socket.shutdown(Shutdown::Both));
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl Listener {
    /// Has `attend` talk to each peer. What goes wrong with a connection is its peer's to report.
    pub(crate) fn start(
        self,
        attend: impl Fn(&Peer) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Accepting> {
        let (socket, thread) =
            (self.socket.try_clone()?, thread::Builder::new().name(self.name.into()));
        let thread =
            thread.spawn(move || thread::scope(|scope| self.accept_all(scope, &attend)))?;
        Ok(Accepting { socket, thread: Some(thread) })
    }

    fn accept_all<'s>(
        &self,
        scope: &'s Scope<'s, '_>,
        attend: &'s (dyn Fn(&Peer) -> io::Result<()> + Sync),
    ) {
        // The oldest first.
        let mut peers = Vec::<Weak<Peer>>::new();
        for socket in std::iter::from_fn(|| self.accept()).filter(self.is_allowed) {
            peers.retain(|peer| peer.strong_count() > 0);
            if peers.len() == self.max_peers {
                let is_idle = |peer: Arc<Peer>| peer.is_idle.load(Relaxed);
                let oldest = peers.iter().position(|peer| peer.upgrade().is_none_or(is_idle));
                let Some(oldest) = oldest else { continue };
                hang_up(peers.remove(oldest));
            }
            let peer = Arc::new(Peer { socket, is_idle: true.into() });
            peers.push(Arc::downgrade(&peer));
            let thread = thread::Builder::new().name(self.name.into());
            drop(thread.spawn_scoped(scope, move || drop(attend(&peer))));
        }
        peers.into_iter().for_each(hang_up);
    }

    /// `None` once the socket is closed.
    fn accept(&self) -> Option<Socket> {
        loop {
            match self.socket.accept() {
                Ok((socket, _)) => return Some(socket),
                // This is how Linux says that the socket has been shut down.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return None,
                Err(_) => thread::sleep(RETRY),
            }
        }
    }
}

fn hang_up(peer: Weak<Peer>) {
    if let Some(peer) = peer.upgrade() {
        drop(peer.socket.shutdown(Shutdown::Both));
    }
}
