//! What an import reports while it runs.

use crate::Error;

/// A step of an import. The last two occur only for an ordinary tar.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// So many more bytes of the archive have been read.
    Read(u64),
    /// An object has arrived whole.
    Stored,
    /// The file with this path comes next.
    Started(&'a [u8]),
    /// That cannot be stored. The import goes on, and ends with [`Error::Incomplete`].
    Failed(&'a Error),
}

pub(crate) type Observer<'a> = &'a dyn Fn(Event<'_>);
