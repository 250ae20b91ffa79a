//! A heap allocator that counts its calls.

// `GlobalAlloc` is an unsafe trait.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam::utils::CachePadded;

/// Threads are dealt out over these, since contention for one counter would change what is measured.
static COUNTERS: [CachePadded<AtomicU64>; 64] = [const { CachePadded::new(AtomicU64::new(0)) }; _];

fn count() {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        // It is constant and has no destructor, so using it neither allocates nor fails.
        static OWN: OnceCell<usize> = const { OnceCell::new() };
    }
    let own = OWN.with(|own| *own.get_or_init(|| THREADS.fetch_add(1, Relaxed)));
    COUNTERS[own % COUNTERS.len()].fetch_add(1, Relaxed);
}

pub(crate) fn total() -> u64 {
    COUNTERS.iter().map(|counter| counter.load(Relaxed)).sum()
}

/// Wraps the program's global allocator, so that [`Cost`](crate::Cost) has its allocations.
#[derive(Debug)]
pub struct Counting<A>(pub A);

// SAFETY: each call goes to `A` unchanged, and counting neither allocates nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Counting<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: our caller keeps the same contract.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: our caller keeps the same contract.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count();
        // SAFETY: our caller keeps the same contract, and the memory came from `A`.
        unsafe { self.0.realloc(memory, layout, size) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: our caller keeps the same contract, and the memory came from `A`.
        unsafe { self.0.dealloc(memory, layout) }
    }
}
