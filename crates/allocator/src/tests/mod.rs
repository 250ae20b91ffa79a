//! Tests of whole allocators. They are inside the crate because they count what a search examines,
//! and so that they run without the `conformance` feature.

#![expect(clippy::single_range_in_vec_init, reason = "these are lists of extents")]

mod aging;
mod contract;
mod policies;
mod recording;
mod stupid;

use std::ops::Range;

use crate::{Allocator, AllocatorKind, Geometry, Request};

const BLOCK: u64 = 4096;

fn geometry(blocks: u64) -> Geometry {
    Geometry::new(blocks * BLOCK, BLOCK).unwrap()
}

fn bytes(blocks: Range<u64>) -> Range<u64> {
    blocks.start * BLOCK..blocks.end * BLOCK
}

fn blocks(count: u64) -> Request {
    Request::new(count * BLOCK)
}

fn release_all(allocator: &mut dyn Allocator, free: impl IntoIterator<Item = Range<u64>>) {
    free.into_iter().for_each(|blocks| allocator.release(bytes(blocks)).unwrap());
}

/// An allocator of `size` blocks, with these ranges of blocks released in order.
fn with_free(
    kind: AllocatorKind,
    size: u64,
    free: impl IntoIterator<Item = Range<u64>>,
) -> Box<dyn Allocator> {
    let mut allocator = kind.build(geometry(size));
    release_all(allocator.as_mut(), free);
    allocator
}

/// Allocates, and gives the answer in blocks.
fn take(allocator: &mut dyn Allocator, request: Request) -> Vec<Range<u64>> {
    let extents = allocator.allocate(request).unwrap();
    extents.into_iter().map(|extent| extent.start / BLOCK..extent.end / BLOCK).collect()
}
