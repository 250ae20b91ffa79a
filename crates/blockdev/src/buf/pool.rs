//! Keeps recently dropped buffers, so that the next one costs no page faults.
//!
//! Each capacity has a shelf. When the spare blocks pass their limit, a clock hand goes round the
//! shelves, and releases the blocks that have not been needed since it last came by.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::block::{ALIGNMENT, Block};

const DEFAULT_LIMIT: usize = 64 << 20;
const SIZES_PER_DOUBLING: usize = 8;
/// Longer blocks are never kept.
const LONGEST_SPARE: usize = 64 << 20;
const SHELVES: usize = shelf_of(LONGEST_SPARE) + 1;

pub(super) static POOL: Pool = Pool::new();

/// Limits the memory that dropped [`AlignedBuf`](crate::AlignedBuf)s keep for reuse.
///
/// The whole process shares one pool. It keeps at most the sum of the limits that exist, or 64 MiB
/// while that is 0.
#[derive(Debug)]
#[must_use = "the limit ends when this is dropped"]
pub struct PoolLimit(usize);

impl PoolLimit {
    /// Adds `bytes` to the sum, until this is dropped.
    pub fn new(bytes: usize) -> Self {
        POOL.limits.fetch_add(bytes, Relaxed);
        POOL.trim();
        Self(bytes)
    }
}

impl Drop for PoolLimit {
    fn drop(&mut self) {
        POOL.limits.fetch_sub(self.0, Relaxed);
        POOL.trim();
    }
}

pub(super) struct Pool {
    shelves: [Mutex<Shelf>; SHELVES],
    /// The bytes of the spare blocks on all shelves.
    spare_bytes: AtomicUsize,
    limits: AtomicUsize,
    hand: AtomicUsize,
}

struct Shelf {
    /// Unused blocks with memory behind them, oldest first.
    spare: VecDeque<Block>,
    /// How many of the oldest have not been needed since the hand last left.
    idle: usize,
    /// Unused blocks that take no memory.
    released: Vec<Block>,
}

/// Rounds up to whole pages, and to one of a few sizes, so that similar lengths share blocks.
pub(super) fn capacity_for(len: usize) -> usize {
    let len = len.max(ALIGNMENT);
    len.checked_next_multiple_of(step_at(len)).expect("a buffer fits the address space")
}

/// The distance between capacities near `len`.
const fn step_at(len: usize) -> usize {
    let step = (1 << len.ilog2()) / SIZES_PER_DOUBLING;
    if step > ALIGNMENT { step } else { ALIGNMENT }
}

const fn shelf_of(capacity: usize) -> usize {
    let step = step_at(capacity);
    (step / ALIGNMENT).ilog2() as usize * SIZES_PER_DOUBLING + capacity / step - 1
}

impl Pool {
    const fn new() -> Self {
        Self {
            shelves: [const {
                Mutex::new(Shelf { spare: VecDeque::new(), idle: 0, released: Vec::new() })
            }; SHELVES],
            spare_bytes: AtomicUsize::new(0),
            limits: AtomicUsize::new(0),
            hand: AtomicUsize::new(0),
        }
    }

    pub(super) fn take(&self, len: usize) -> Block {
        let capacity = capacity_for(len);
        let shelf = self.shelves.get(shelf_of(capacity));
        shelf.and_then(|shelf| self.reuse(&mut shelf.lock())).unwrap_or_else(|| {
            let mut blocks = Block::map(capacity);
            let first = blocks.next().expect("a mapping has a block");
            self.shelve_released(capacity, blocks.rev());
            first
        })
    }

    fn reuse(&self, shelf: &mut Shelf) -> Option<Block> {
        let Some(block) = shelf.spare.pop_back() else { return shelf.released.pop() };
        shelf.idle = shelf.idle.min(shelf.spare.len());
        self.spare_bytes.fetch_sub(block.capacity(), Relaxed);
        Some(block)
    }

    pub(super) fn give_back(&self, block: Block) {
        let capacity = block.capacity();
        if capacity > self.limit().min(LONGEST_SPARE) {
            return self.shelve_released(capacity, block.release());
        }
        let mut shelf = self.shelves[shelf_of(capacity)].lock();
        shelf.spare.push_back(block);
        self.spare_bytes.fetch_add(capacity, Relaxed);
        drop(shelf);
        self.trim();
    }

    fn shelve_released(&self, capacity: usize, blocks: impl IntoIterator<Item = Block>) {
        if let Some(shelf) = self.shelves.get(shelf_of(capacity)) {
            shelf.lock().released.extend(blocks);
        }
    }

    fn limit(&self) -> usize {
        match self.limits.load(Relaxed) {
            0 => DEFAULT_LIMIT,
            sum => sum,
        }
    }

    fn trim(&self) {
        while self.spare_bytes.load(Relaxed) > self.limit() {
            // Releasing is slow, so it happens outside the shelf's lock.
            if let Some(block) = self.evict_or_advance() {
                self.shelve_released(block.capacity(), block.release());
            }
        }
    }

    fn evict_or_advance(&self) -> Option<Block> {
        let hand = self.hand.load(Relaxed);
        let mut shelf = self.shelves[hand].lock();
        if shelf.idle == 0 {
            shelf.idle = shelf.spare.len();
            self.hand.store((hand + 1) % SHELVES, Relaxed);
            return None;
        }
        shelf.idle -= 1;
        let oldest = shelf.spare.pop_front().expect("idle blocks are spare");
        self.spare_bytes.fetch_sub(oldest.capacity(), Relaxed);
        Some(oldest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spare_capacities(pool: &Pool) -> Vec<usize> {
        let of = |shelf: &Mutex<Shelf>| shelf.lock().spare.iter().map(Block::capacity).collect();
        pool.shelves.iter().flat_map::<Vec<_>, _>(of).collect()
    }

    #[test]
    fn a_pool_full_of_one_size_makes_room_for_another_within_its_limit() {
        const LIMIT: usize = 8 << 20;
        let pool = Pool::new();
        pool.limits.store(LIMIT, Relaxed);
        for len in [4 << 10, 1 << 20, 64 << 10, 4 << 20] {
            for _ in 0..4 {
                let blocks: Vec<_> = (0..2 * LIMIT / len).map(|_| pool.take(len)).collect();
                blocks.into_iter().for_each(|block| pool.give_back(block));
                assert!(spare_capacities(&pool).iter().sum::<usize>() <= LIMIT);
            }
            assert_eq!(spare_capacities(&pool), vec![len; LIMIT / len]);
        }
        pool.give_back(pool.take(2 * LIMIT));
        assert_eq!(spare_capacities(&pool), [4 << 20; 2]);
    }

    #[test]
    fn released_addresses_are_used_again() {
        let pool = Pool::new();
        pool.limits.store(1, Relaxed);
        let first = pool.take(8192).into_raw();
        // SAFETY: it is the block that was just taken.
        pool.give_back(unsafe { Block::from_raw(first, 8192) });
        assert_eq!(spare_capacities(&pool), []);
        assert_eq!(pool.take(8192).into_raw(), first);
    }

    #[test]
    fn each_capacity_has_a_shelf_of_its_own_and_wastes_at_most_a_page_or_an_eighth() {
        let mut len = 1;
        for shelf in 0..SHELVES {
            let capacity = capacity_for(len);
            assert!(capacity - len < ALIGNMENT.max(len / 8), "{len} takes {capacity}");
            assert_eq!((shelf_of(capacity), capacity_for(capacity)), (shelf, capacity));
            len = capacity + 1;
        }
        assert_eq!(len, LONGEST_SPARE + 1);
    }
}
