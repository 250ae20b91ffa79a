//! The kernel's I/O queues behind one trait, and the [`Driver`] that feeds them.

mod aio;
mod blocking;
mod driver;
#[cfg(test)]
mod tests;
mod transfer;
mod uring;

use std::fs::File;
use std::sync::Arc;

use nix::sys::eventfd::EventFd;
use strum::{Display, EnumString};

pub(crate) use self::driver::{Driver, Finished, Wait};
use crate::error::cause;
use crate::{Error, Result};

/// The kernel interface for asynchronous I/O. As text, `aio` or `io_uring`, in any case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Display, EnumString)]
#[strum(serialize_all = "snake_case", ascii_case_insensitive)]
#[strum(parse_err_ty = Error, parse_err_fn = unknown_backend)]
#[non_exhaustive]
pub enum Backend {
    /// Linux kernel AIO: `io_submit` and `io_getevents`.
    #[default]
    Aio,
    /// io_uring, or [`Aio`](Self::Aio) where the kernel or a sandbox does not allow it.
    IoUring,
}

fn unknown_backend(text: &str) -> Error {
    Error::UnknownBackend(text.to_owned())
}

impl<T> Driver<T> {
    /// A driver over a new kernel queue, which rings `bell` whenever a transfer ends.
    pub(crate) fn asynchronous(
        backend: Backend,
        file: Arc<File>,
        depth: usize,
        bell: Option<Arc<EventFd>>,
    ) -> Result<Self> {
        Ok(Self::new(match backend {
            Backend::Aio => Box::new(aio::Aio::new(file, depth, bell)?),
            Backend::IoUring => Box::new(
                uring::Uring::new(file, depth, bell.as_deref())
                    .map_err(|error| Error::Queue(cause(error)))?,
            ),
        }))
    }

    /// A driver that makes one ordinary system call at a time, and costs nothing to set up.
    pub(crate) fn blocking(file: Arc<File>) -> Self {
        Self::new(Box::new(blocking::Blocking::new(file)))
    }
}
