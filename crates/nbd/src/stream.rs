//! Reading and writing a client's socket.

use std::io::{self, IoSlice, Read, Write};
use std::time::{Duration, Instant};

use nix::libc::MSG_NOSIGNAL;
use socket2::Socket;

/// Sends all of `parts`. A client that has gone is an error, never a SIGPIPE.
pub(crate) fn send_all(socket: &Socket, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
    /// Linux's `UIO_MAXIOV`.
    const MAX_PARTS: usize = 1024;
    while !parts.is_empty() {
        match socket.send_vectored_with_flags(&parts[..parts.len().min(MAX_PARTS)], MSG_NOSIGNAL) {
            Ok(sent) => IoSlice::advance_slices(&mut parts, sent),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// A socket with one time limit for all calls together, so that a trickle of bytes gains nothing.
pub(crate) struct Timed<'a> {
    socket: &'a Socket,
    start: Instant,
    limit: Duration,
}

impl<'a> Timed<'a> {
    pub(crate) fn new(socket: &'a Socket, limit: Duration) -> Self {
        Self { socket, start: Instant::now(), limit }
    }

    pub(crate) fn lift_limit(self) -> io::Result<()> {
        self.set_timeouts(None)
    }

    fn set_timeouts(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(timeout)?;
        self.socket.set_write_timeout(timeout)
    }

    fn in_time(&self, call: impl FnOnce(&Socket) -> io::Result<usize>) -> io::Result<usize> {
        let late = || io::Error::new(io::ErrorKind::TimedOut, "the handshake took too long");
        let left = self.limit.saturating_sub(self.start.elapsed());
        // A timeout that rounds to zero would mean none at all.
        if left < Duration::from_millis(1) {
            return Err(late());
        }
        self.set_timeouts(Some(left))?;
        call(self.socket)
            .map_err(|error| if error.kind() == io::ErrorKind::WouldBlock { late() } else { error })
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.in_time(|mut socket| socket.read(buffer))
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.in_time(|socket| socket.send_with_flags(bytes, MSG_NOSIGNAL))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
