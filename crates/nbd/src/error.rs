use std::io;
use std::path::PathBuf;

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a server cannot start, or ended badly. What goes wrong with one client is only logged.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The socket cannot be made, or has stopped accepting connections.
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen {
        /// The path or the TCP address.
        address: String,
        /// What the operating system said.
        cause: io::Error,
    },
    /// A live program has the Unix socket.
    #[error("another server is listening on {}", .0.display())]
    SocketInUse(PathBuf),
    /// Something else is where the Unix socket should go.
    #[error("{} exists and is not a socket", .0.display())]
    NotASocket(PathBuf),
    /// The object cannot be opened, or writes to it did not become durable.
    #[error(transparent)]
    Store(#[from] bluestore::Error),
}
