//! What can go wrong with a device.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The result of an operation on a device.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a device could not be opened or used. It is `Clone` because one failure may have many
/// waiters, and each message is complete: it includes its cause.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing is at the path, or it is a link to nothing.
    #[error("the device {0:?} does not exist")]
    Missing(PathBuf),
    /// The device is open already, in this process or another.
    #[error("the device {0:?} is locked: another program is using it")]
    Locked(PathBuf),
    /// The kernel has claimed the block device for something else.
    #[error("the device {0:?} is busy: it is mounted, or part of another device")]
    Busy(PathBuf),
    /// Something that does not take our lock is using the same bytes.
    #[error("the device {path:?} is in use by {by}")]
    InUse {
        /// The path as given, or that of the file behind it if it is a loop device.
        path: PathBuf,
        /// One of its users.
        by: User,
    },
    /// The block device, the file or the filesystem under it cannot be written.
    #[error("the device {0:?} is read-only, or lies on a read-only filesystem")]
    ReadOnly(PathBuf),
    /// The path names a folder, a pipe, a character device or the like.
    #[error("{0:?} is neither a regular file nor a block device")]
    NotADevice(PathBuf),
    /// The filesystem cannot bypass the page cache.
    #[error("the filesystem under {0:?} refuses O_DIRECT: set the `buffered` option, or move it")]
    DirectIoRefused(PathBuf),
    /// Opening failed for any other reason.
    #[error("cannot open the device {path:?}: {cause}")]
    Open {
        /// The path as given.
        path: PathBuf,
        /// What the system reported.
        cause: Arc<io::Error>,
    },
    /// The system-wide supply of kernel AIO slots is too small.
    #[error(
        "the kernel has no room for an AIO queue of depth {depth}: \
         raise the sysctl fs.aio-max-nr, or lower the `queue_depth` option"
    )]
    AioLimit {
        /// The depth asked for.
        depth: usize,
    },
    /// The kernel's I/O queue could not be made, or stopped working.
    #[error("the kernel's I/O queue failed: {0}")]
    Queue(Arc<io::Error>),
    /// The text names no [`Backend`](crate::Backend).
    #[error("unknown I/O back end {0:?}: choose aio or io_uring")]
    UnknownBackend(String),
    /// Sectors of this many bytes are not supported.
    #[error("sectors of {0} bytes are not supported: only 512, 1024, 2048 and 4096 are")]
    SectorSize(u32),
    /// A request does not cover whole sectors.
    #[error("{len} bytes at offset {offset} are not whole sectors of {sector_size} bytes")]
    Misaligned {
        /// Where the request starts.
        offset: u64,
        /// Its length.
        len: u64,
        /// The device's sector size.
        sector_size: u32,
    },
    /// A request reaches past the end of the device.
    #[error("{len} bytes at offset {offset} reach past the end of a device of {size} bytes")]
    OutOfRange {
        /// Where the request starts.
        offset: u64,
        /// Its length.
        len: u64,
        /// The device's size.
        size: u64,
    },
    /// A read failed.
    #[error("cannot read the device at offset {offset}: {cause}")]
    Read {
        /// Where the failed transfer starts.
        offset: u64,
        /// What the system reported.
        cause: Arc<io::Error>,
    },
    /// A write failed. Any of its sectors may have been written.
    #[error("cannot write the device at offset {offset}: {cause}")]
    Write {
        /// Where the failed transfer starts.
        offset: u64,
        /// What the system reported.
        cause: Arc<io::Error>,
    },
    /// This flush or an earlier one failed. Writes since the last good flush may be lost.
    #[error("cannot flush the device: {0}")]
    Flush(Arc<io::Error>),
    /// A file could not be made longer.
    #[error("cannot grow the device to {size} bytes: {cause}")]
    Grow {
        /// The size asked for.
        size: u64,
        /// What the system reported.
        cause: Arc<io::Error>,
    },
    /// A block device was asked to grow.
    #[error("a block device can only be grown with its own tools")]
    FixedSize,
    /// The device dropped a [`Completion`](crate::Completion) without calling it.
    #[error("the device dropped a request without completing it")]
    Abandoned,
    /// The simulated power is off.
    #[error("the device has lost power")]
    PowerLost,
}

impl Error {
    /// Whether the cause is a full filesystem, thin pool or quota underneath the device.
    pub fn is_no_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self {
            Self::Write { cause, .. } | Self::Flush(cause) | Self::Grow { cause, .. } => {
                matches!(cause.kind(), StorageFull | QuotaExceeded)
            }
            _ => false,
        }
    }
}

/// Who is using a device, in [`Error::InUse`].
#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display)]
#[non_exhaustive]
pub enum User {
    /// This loop device shows some of the same bytes.
    #[display("the loop device {}", _0.display())]
    LoopDevice(PathBuf),
    /// The kernel swaps to it.
    #[display("the kernel, as swap space")]
    Swap,
    /// A process has it open.
    #[display("process {id} ({name:?})")]
    Process {
        /// The process's id.
        id: u32,
        /// The name of its program, as far as the kernel keeps it.
        name: String,
    },
    /// It is open or locked, and the kernel does not tell this process by whom.
    #[display("a program that has it open or locked")]
    UnknownProcess,
}

/// Puts a system error in the form that [`Error`] holds.
pub(crate) fn cause(error: impl Into<io::Error>) -> Arc<io::Error> {
    Arc::new(error.into())
}

pub(crate) fn open_error(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::Missing(path.into()),
        io::ErrorKind::ReadOnlyFilesystem => Error::ReadOnly(path.into()),
        _ => Error::Open { path: path.into(), cause: cause(error) },
    }
}
