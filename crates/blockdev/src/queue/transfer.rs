//! Transfers, the pieces of a request that the kernel takes in one call, and the trait of a queue
//! that takes them.

use std::io;

use nix::errno::Errno;
use nix::libc::{self, iovec};

use crate::Error;
use crate::error::cause;

/// Far below Linux's cap of just under 2 GiB, and enough to keep any device busy.
const MAX_BYTES: usize = 16 << 20;
/// The kernel refuses longer vectors (`IOV_MAX`).
const MAX_SEGMENTS: usize = libc::UIO_MAXIOV as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Read,
    Write,
}

/// What is left of one vectored read or write.
pub(super) struct Transfer {
    pub(super) direction: Direction,
    pub(super) offset: u64,
    pub(super) segments: Vec<iovec>,
    /// Bytes in `segments`.
    len: usize,
}

// SAFETY: the pointers name buffers that are `Send`, and that move with the transfer's driver.
unsafe impl Send for Transfer {}

impl Transfer {
    /// Gives `emit` the transfers that move `buffers` to or from consecutive bytes at `offset`.
    pub(super) fn split(
        direction: Direction,
        offset: u64,
        buffers: impl IntoIterator<Item = *mut [u8]>,
        mut emit: impl FnMut(Self),
    ) {
        let starting_at = |offset| Self { direction, offset, segments: Vec::new(), len: 0 };
        let mut current = starting_at(offset);
        for buffer in buffers {
            let mut taken = 0;
            while taken < buffer.len() {
                if current.len == MAX_BYTES || current.segments.len() == MAX_SEGMENTS {
                    let next = starting_at(current.offset + current.len as u64);
                    emit(std::mem::replace(&mut current, next));
                }
                let iov_len = (buffer.len() - taken).min(MAX_BYTES - current.len);
                let iov_base = buffer.cast::<u8>().wrapping_add(taken).cast();
                current.segments.push(iovec { iov_base, iov_len });
                current.len += iov_len;
                taken += iov_len;
            }
        }
        if current.len > 0 {
            emit(current);
        }
    }

    /// Drops the first `bytes`, which the kernel has moved. Returns whether that was all.
    pub(super) fn advance(&mut self, mut bytes: usize) -> bool {
        self.offset += bytes as u64;
        self.len -= bytes;
        self.segments.retain_mut(|segment| {
            let moved = bytes.min(segment.iov_len);
            bytes -= moved;
            segment.iov_base = segment.iov_base.wrapping_byte_add(moved);
            segment.iov_len -= moved;
            segment.iov_len > 0
        });
        self.len == 0
    }

    pub(super) fn error(&self, error: impl Into<io::Error>) -> Error {
        let (offset, cause) = (self.offset, cause(error));
        match self.direction {
            Direction::Read => Error::Read { offset, cause },
            Direction::Write => Error::Write { offset, cause },
        }
    }
}

/// How one transfer ended: with a count of bytes, perhaps short, or with an error.
pub(super) struct Event {
    pub(super) id: usize,
    pub(super) outcome: nix::Result<usize>,
}

impl Event {
    /// Both kernel interfaces report a count or a negated errno.
    pub(super) fn from_kernel(id: u64, result: i64) -> Self {
        let outcome = usize::try_from(result).map_err(|_| Errno::from_raw(-result as i32));
        Self { id: id as usize, outcome }
    }
}

pub(super) trait Queue: Send {
    /// How many transfers may be in flight at once.
    fn depth(&self) -> usize;

    /// Starts at least the first of `transfers` and says how many it started, or why not.
    ///
    /// # Safety
    /// A started transfer's iovecs, and the memory they name, stay valid and otherwise unused
    /// until `reap` has given its id.
    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize>;

    /// Adds the transfers that have ended to `events`, after waiting for `wanted` of them or for a
    /// signal. An error means that the queue is unusable.
    fn reap(&mut self, wanted: usize, events: &mut Vec<Event>) -> nix::Result<()>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gigabytes_and_long_vectors_are_cut_to_the_kernels_limits_without_a_gap() {
        // Addresses equal device offsets here, and are never followed.
        let lengths = [vec![512; 2500], vec![3 << 29; 3], vec![4096]].concat();
        let mut end = 4096;
        let buffers = lengths.iter().map(|&len| {
            end += len;
            std::ptr::slice_from_raw_parts_mut(std::ptr::without_provenance_mut(end - len), len)
        });
        let mut next = 4096;
        Transfer::split(Direction::Write, 4096, buffers, |transfer| {
            assert_eq!(transfer.offset, next as u64);
            assert!(transfer.segments.len() <= 1024);
            for segment in &transfer.segments {
                assert_eq!(segment.iov_base.addr(), next);
                next += segment.iov_len;
            }
            assert!(next as u64 - transfer.offset <= MAX_BYTES as u64);
        });
        assert_eq!(next, end);
    }
}
