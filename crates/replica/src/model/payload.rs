//! Where the data of an entry's large writes lies.
//!
//! The log keeps it in an object of the state's collection, lined up as it will be in its target. So
//! applying the entry clones the data, and it is written only once.

use std::ops::Range;

use super::raft::LogId;
use super::window::Window;

/// A shorter write costs less to repeat than to share.
const LARGE: usize = 256 << 10;

/// The names of those objects start so.
pub(crate) const PREFIX: &str = "/entry/";

pub(crate) fn object_of(id: LogId) -> String {
    format!("{PREFIX}{}-{}-{}", id.index, id.leader_id.term, id.leader_id.node_id)
}

/// Lays out one entry's writes, which it must be given in order. This is part of the format.
#[derive(Default)]
pub(crate) struct Layout {
    end: u64,
}

impl Layout {
    /// The place of a write of `len` bytes to `offset`, if that is large.
    pub(crate) fn place(&mut self, offset: u64, len: usize) -> Option<Range<u64>> {
        let start = self.end.next_multiple_of(Window::SIZE) + offset % Window::SIZE;
        (len >= LARGE).then(|| {
            self.end = start + len as u64;
            start..self.end
        })
    }
}
