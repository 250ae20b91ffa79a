//! Aligned memory from the kernel.
//!
//! It does not come from the heap: `malloc` wastes the gaps between aligned allocations, and keeps
//! what is freed for the thread that allocated it.

use std::alloc::{self, Layout};
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::LazyLock;

use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};
use nix::unistd::{SysconfVar, sysconf};

/// Every [`AlignedBuf`](crate::AlignedBuf) starts at a multiple of this many bytes.
pub const ALIGNMENT: usize = 4096;

/// A process may have only so many mappings. So shorter blocks are cut from slabs, which stay mapped.
const OWN_MAPPING_FROM: usize = 256 << 10;
const SLAB: usize = 1 << 20;
/// Huge pages save page faults, and give the device fewer and longer segments to transfer.
const HUGE_PAGE: usize = 2 << 20;
/// A slab that is a huge page takes its memory all at once, so only these common lengths get one.
const IN_HUGE_SLABS: [usize; 2] = [64 << 10, 128 << 10];

static SYSTEM_PAGE: LazyLock<usize> = LazyLock::new(|| {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux reports its page size") as usize
});

/// Initialised bytes at an aligned address. Dropping it leaks them.
#[must_use]
pub(super) struct Block {
    start: NonNull<u8>,
    capacity: usize,
}

// SAFETY: a block is the only owner of its memory.
unsafe impl Send for Block {}

impl Block {
    /// One or more blocks, most of which take no memory until they are touched. `capacity` is a
    /// positive multiple of [`ALIGNMENT`].
    pub(super) fn map(capacity: usize) -> impl DoubleEndedIterator<Item = Self> {
        let (first, count) = match capacity {
            OWN_MAPPING_FROM.. => (map(capacity), 1),
            _ if IN_HUGE_SLABS.contains(&capacity) => (map_huge_slab(), HUGE_PAGE / capacity),
            _ => (map(SLAB / capacity * capacity), SLAB / capacity),
        };
        // SAFETY: each offset is inside the mapping.
        (0..count).map(move |nth| Self { start: unsafe { first.add(nth * capacity) }, capacity })
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn into_raw(self) -> NonNull<u8> {
        self.start
    }

    /// # Safety
    /// `start` came from `into_raw` on a block of this capacity, and is not used again.
    pub(super) unsafe fn from_raw(start: NonNull<u8>, capacity: usize) -> Self {
        Self { start, capacity }
    }

    /// Gives the memory back to the kernel. A block of a slab keeps its addresses, and is returned.
    pub(super) fn release(self) -> Option<Self> {
        if self.capacity >= OWN_MAPPING_FROM {
            // SAFETY: `map` mapped exactly this range. A failure only leaks it.
            let _ = unsafe { mman::munmap(self.start.cast(), self.capacity) };
            return None;
        }
        // A system page may be larger than the alignment, and then be shared with a neighbour.
        let (address, page) = (self.start.addr().get(), *SYSTEM_PAGE);
        let skipped = address.next_multiple_of(page) - address;
        let len = self.capacity.saturating_sub(skipped) / page * page;
        if len > 0 {
            // SAFETY: these are whole pages of this block. They stay mapped, and read as zeros.
            let _ = unsafe {
                mman::madvise(self.start.add(skipped).cast(), len, MmapAdvise::MADV_DONTNEED)
            };
        }
        Some(self)
    }
}

fn map_huge_slab() -> NonNull<u8> {
    let start = map(HUGE_PAGE);
    // SAFETY: the range is ours, and holds zeros. The write brings in the huge page, and the advice
    // only keeps the kernel from making another later, which would fill released blocks again.
    unsafe {
        start.write_volatile(0);
        let _ = mman::madvise(start.cast(), HUGE_PAGE, MmapAdvise::MADV_NOHUGEPAGE);
    }
    start
}

fn map(len: usize) -> NonNull<u8> {
    let layout = Layout::from_size_align(len, ALIGNMENT).expect("a buffer fits the address space");
    let size = NonZeroUsize::new(len).expect("a block is not empty");
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a new mapping at an address of the kernel's choice aliases nothing.
    let start = unsafe { mman::mmap_anonymous(None, size, access, MapFlags::MAP_PRIVATE) }
        .unwrap_or_else(|_| alloc::handle_alloc_error(layout));
    // A huge page across slabs would fill their released blocks again.
    let advice =
        if len >= HUGE_PAGE { MmapAdvise::MADV_HUGEPAGE } else { MmapAdvise::MADV_NOHUGEPAGE };
    // SAFETY: the range is ours, and this advice leaves its contents alone.
    let _ = unsafe { mman::madvise(start, len, advice) };
    start.cast()
}

#[cfg(test)]
mod tests {
    use std::slice;

    use super::*;

    #[test]
    fn releasing_a_block_empties_it_and_leaves_its_neighbours_alone() {
        let capacity = 33 * ALIGNMENT;
        // SAFETY: the block is mapped, and each slice ends before the next is made.
        let bytes =
            |start: NonNull<u8>| unsafe { slice::from_raw_parts_mut(start.as_ptr(), capacity) };
        let mut blocks: Vec<_> = Block::map(capacity).collect();
        blocks.iter().for_each(|block| bytes(block.start).fill(7));
        let released = blocks.remove(1).release().unwrap();
        assert_eq!(bytes(released.start)[capacity / 2], 0);
        assert!(blocks.iter().all(|block| bytes(block.start).iter().all(|&byte| byte == 7)));
    }
}
