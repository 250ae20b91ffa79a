//! Bounds a node's connections, so that they cannot use up its file descriptors.
//!
//! At the bound an old connection is closed, never the new one refused, so idle callers lock nobody
//! out. Those that have made a call are authenticated, and have a bound of their own. A caller whose
//! connection is closed connects again for its next call.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::task::AtomicWaker;
use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::transport::server::Connected;

const MOST_DESCRIPTORS: u64 = 16_384;

pub(super) struct Connections {
    /// Those that have made no call yet.
    new: Pool,
    used: Pool,
    /// One for each socket, including those that are evicted and not closed yet.
    descriptors: Arc<Semaphore>,
}

struct Pool {
    capacity: usize,
    members: Mutex<Vec<Weak<Usage>>>,
}

/// How one connection is used.
pub(super) struct Usage {
    host: IpAddr,
    /// When it was accepted, or a call last ended.
    last_used: Mutex<Instant>,
    calls: AtomicUsize,
    has_called: AtomicBool,
    is_evicted: AtomicBool,
    /// The task that serves it.
    task: AtomicWaker,
}

/// A call counts as under way until this is dropped.
pub(super) struct Busy(Arc<Usage>);

pub(super) struct Connection {
    stream: TcpStream,
    usage: Arc<Usage>,
    _descriptor: OwnedSemaphorePermit,
}

impl Connections {
    /// Leaves over half of the process's descriptors to the store and to outgoing connections.
    pub(super) fn within_process_limit() -> io::Result<Self> {
        let limit = getrlimit(Resource::RLIMIT_NOFILE)?.0.min(MOST_DESCRIPTORS) as usize;
        let [new, used] = [8, 4].map(|share| (limit / share).max(1));
        let descriptors = Semaphore::new(new + used + 1).into();
        Ok(Self { new: Pool::new(new), used: Pool::new(used), descriptors })
    }

    /// A connection that fails `check` is closed, and displaces none.
    pub(super) async fn accept(
        &self,
        listener: &TcpListener,
        check: impl Fn(&TcpStream) -> io::Result<()>,
    ) -> io::Result<Connection> {
        loop {
            let permit =
                self.descriptors.clone().acquire_owned().await.map_err(io::Error::other)?;
            let (stream, caller) = listener.accept().await?;
            if let Err(error) = stream.set_nodelay(true).and_then(|()| check(&stream)) {
                tracing::debug!(%caller, %error, "refused a connection");
                continue;
            }
            let usage = Arc::new(Usage::new(caller.ip()));
            self.new.add(&usage);
            return Ok(Connection { stream, usage, _descriptor: permit });
        }
    }

    pub(super) fn start_call(&self, usage: Arc<Usage>) -> Busy {
        usage.calls.fetch_add(1, SeqCst);
        if !usage.has_called.swap(true, SeqCst) {
            self.new.members.lock().retain(|other| other.as_ptr() != Arc::as_ptr(&usage));
            self.used.add(&usage);
        }
        Busy(usage)
    }
}

impl Pool {
    fn new(capacity: usize) -> Self {
        Self { capacity, members: Mutex::default() }
    }

    /// If it is full, the host with the most connections loses the one that has been idle longest.
    fn add(&self, usage: &Arc<Usage>) {
        let mut members = self.members.lock();
        let mut open: Vec<_> = members.iter().filter_map(Weak::upgrade).collect();
        if open.len() >= self.capacity {
            let mut counts = HashMap::<_, usize>::new();
            open.iter().for_each(|it| *counts.entry(it.host).or_default() += 1);
            let worth = |it: &Usage| {
                (it.calls.load(SeqCst) > 0, Reverse(counts[&it.host]), *it.last_used.lock())
            };
            if let Some(least) = (0..open.len()).min_by_key(|&nth| worth(&open[nth])) {
                open.swap_remove(least).evict();
            }
        }
        *members = open.iter().chain([usage]).map(Arc::downgrade).collect();
    }
}

impl Usage {
    fn new(host: IpAddr) -> Self {
        let (calls, has_called, is_evicted, task) = Default::default();
        Self { host, last_used: Instant::now().into(), calls, has_called, is_evicted, task }
    }

    fn evict(&self) {
        self.is_evicted.store(true, SeqCst);
        self.task.wake();
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        *self.0.last_used.lock() = Instant::now();
        self.0.calls.fetch_sub(1, SeqCst);
    }
}

impl Connection {
    fn stream(&mut self, context: &Context<'_>) -> io::Result<Pin<&mut TcpStream>> {
        self.usage.task.register(context.waker());
        match self.usage.is_evicted.load(SeqCst) {
            true => Err(io::ErrorKind::ConnectionAborted.into()),
            false => Ok(Pin::new(&mut self.stream)),
        }
    }
}

impl Connected for Connection {
    type ConnectInfo = Arc<Usage>;

    fn connect_info(&self) -> Arc<Usage> {
        self.usage.clone()
    }
}

type Polled<T = ()> = Poll<io::Result<T>>;

impl AsyncRead for Connection {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Polled {
        self.get_mut().stream(context)?.poll_read(context, to)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Polled<usize> {
        self.get_mut().stream(context)?.poll_write(context, data)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[io::IoSlice<'_>],
    ) -> Polled<usize> {
        self.get_mut().stream(context)?.poll_write_vectored(context, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.get_mut().stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.get_mut().stream(context)?.poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_evicts_an_idle_connection_of_the_host_with_the_most() {
        let (pool, from) = (Pool::new(4), |host| Arc::new(Usage::new([127, 0, 0, host].into())));
        let all = [1, 2, 2, 2, 3].map(from);
        all[1].calls.store(1, SeqCst);
        all.iter().for_each(|usage| pool.add(usage));
        assert_eq!(all.map(|it| it.is_evicted.load(SeqCst)), [false, false, true, false, false]);
    }
}
