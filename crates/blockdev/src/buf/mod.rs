//! Memory that `O_DIRECT` accepts.

mod block;
mod pool;

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::slice;

use bytes::Bytes;

pub use self::block::ALIGNMENT;
use self::block::Block;
use self::pool::POOL;
pub use self::pool::PoolLimit;

/// A fixed-length buffer at an address that is a multiple of [`ALIGNMENT`].
///
/// Its memory comes from the kernel, not from the heap. A dropped buffer goes to a pool, and what
/// exceeds the [`PoolLimit`] goes back to the kernel.
#[derive(derive_more::Debug)]
#[debug("AlignedBuf({len} bytes)")]
pub struct AlignedBuf {
    /// Exclusively owned, and initialised for at least `len` bytes.
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: the buffer owns its bytes as a `Box<[u8]>` does, and the pool is thread-safe.
unsafe impl Send for AlignedBuf {}
// SAFETY: a shared reference allows only reading.
unsafe impl Sync for AlignedBuf {}

impl AlignedBuf {
    /// A buffer of `len` zeros.
    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::for_overwrite(len);
        buffer.fill(0);
        buffer
    }

    /// A buffer that holds a copy of `data`.
    pub fn copy_of(data: &[u8]) -> Self {
        let mut buffer = Self::for_overwrite(data.len());
        buffer.copy_from_slice(data);
        buffer
    }

    /// The memory that a buffer of `len` bytes takes.
    pub fn memory_for(len: usize) -> usize {
        pool::capacity_for(len)
    }

    /// Makes the buffer immutable and shareable, without copying it.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// A buffer that still holds what its last user left: fill it before anyone else sees it.
    pub(crate) fn for_overwrite(len: usize) -> Self {
        Self { start: POOL.take(len).into_raw(), len }
    }
}

/// Returns `data` itself if it starts at a multiple of [`ALIGNMENT`], and otherwise a copy that
/// does.
pub fn aligned(data: Bytes) -> Bytes {
    if data.as_ptr().addr().is_multiple_of(ALIGNMENT) {
        data
    } else {
        AlignedBuf::copy_of(&data).freeze()
    }
}

impl Drop for AlignedBuf {
    fn drop(&mut self) {
        // SAFETY: `start` came from a block of this capacity, and this is its last use.
        POOL.give_back(unsafe { Block::from_raw(self.start, Self::memory_for(self.len)) });
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns at least `len` initialised bytes at `start`.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `&mut self` rules out any other reference.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for AlignedBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Clone for AlignedBuf {
    fn clone(&self) -> Self {
        Self::copy_of(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_of_every_class_are_aligned_and_zeroed_when_reused() {
        for len in [0, 1, 4096, 4097, 65_536, 300_000, 4 << 20, 65 << 20] {
            for _ in 0..2 {
                let mut buffer = AlignedBuf::zeroed(len);
                assert!(buffer.as_ptr().addr().is_multiple_of(ALIGNMENT));
                assert!(buffer[..] == vec![0; len]);
                buffer.fill(0xee);
            }
        }
    }

    #[test]
    fn pages_that_overflow_the_pool_on_another_thread_leave_their_neighbours_alone() {
        let _limit = PoolLimit::new(1 << 20);
        let page = |index: usize| [(index % 251) as u8 + 1; ALIGNMENT];
        let (kept, dropped): (Vec<_>, Vec<_>) = (0..6000)
            .map(|index| (index, AlignedBuf::copy_of(&page(index))))
            .partition(|(index, _)| index % 2 == 0);
        std::thread::spawn(move || drop(dropped)).join().unwrap();
        let _reused: Vec<_> = (0..3000).map(|_| AlignedBuf::zeroed(ALIGNMENT)).collect();
        assert!(kept.iter().all(|(index, buffer)| buffer[..] == page(*index)));
    }

    #[test]
    fn only_misaligned_bytes_are_copied() {
        let data = AlignedBuf::copy_of(&[3; 8192]).freeze();
        assert_eq!(aligned(data.slice(4096..)).as_ptr(), data[4096..].as_ptr());
        let copy = aligned(data.slice(512..));
        assert!(copy.as_ptr().addr().is_multiple_of(ALIGNMENT));
        assert_eq!(copy, data.slice(512..));
    }
}
