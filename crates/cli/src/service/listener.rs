//! A listening socket with a thread for each peer, which idle peers cannot crowd.

use std::io;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::{self, Scope};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::Socket;

/// The pause after a failure to accept, such as a lack of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Listener {
    pub(super) socket: Socket,
    /// For its threads.
    pub(super) name: &'static str,
    /// One more takes the place of the oldest that is idle, or else is turned away.
    pub(super) max_peers: usize,
    /// Asked before a peer takes a place.
    pub(super) is_allowed: fn(&Socket) -> bool,
}

pub(super) struct Peer {
    pub(super) socket: Socket,
    is_idle: AtomicBool,
}

impl Peer {
    /// Call this once it has said what it wants. From then on it keeps its place.
    pub(super) fn set_active(&self) {
        self.is_idle.store(false, Relaxed);
    }
}

/// Shuts a socket down when dropped, which ends the calls that wait for it.
struct Closer<'a>(&'a Socket);

impl Drop for Closer<'_> {
    fn drop(&mut self) {
        drop(self.0.shutdown(Shutdown::Both));
    }
}

impl Listener {
    /// Has `attend` talk to each peer while `work` runs, and then hangs up on them all. What goes
    /// wrong with a connection is its peer's to report.
    pub(super) fn during<T>(
        &self,
        attend: &(dyn Fn(&Peer) -> Result<()> + Sync),
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        thread::scope(|scope| {
            let _closer = Closer(&self.socket);
            let thread = thread::Builder::new().name(self.name.into());
            let accepting = thread.spawn_scoped(scope, || self.accept_all(scope, attend));
            accepting.context("cannot start a thread")?;
            work()
        })
    }

    fn accept_all<'s>(
        &self,
        scope: &'s Scope<'s, '_>,
        attend: &'s (dyn Fn(&Peer) -> Result<()> + Sync),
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
        drop(Closer(&peer.socket));
    }
}
