//! The workload: delete objects at random and write new ones, at a steady fullness.

use std::ops::Range;
use std::slice;

use bluestore::allocator::{Allocator, Request, Result};
use fastrand::Rng;

use super::meter::Meter;
use super::start::Start;

/// Most objects are in one piece, and there are millions, so those go without a `Vec`.
enum Object {
    Whole(Range<u64>),
    Split(Vec<Range<u64>>),
}

impl Object {
    fn new(extents: Vec<Range<u64>>) -> Self {
        if let [whole] = &extents[..] { Self::Whole(whole.clone()) } else { Self::Split(extents) }
    }

    fn extents(&self) -> &[Range<u64>] {
        match self {
            Self::Whole(extent) => slice::from_ref(extent),
            Self::Split(extents) => extents,
        }
    }
}

/// Loads `start` and makes `requests` allocations, of which `meter` keeps the second half.
///
/// Which objects go and what comes in their place depends only on `seed`, never on the allocator.
pub(super) fn run(start: &Start, requests: u64, seed: u64, meter: &mut Meter) -> Result<()> {
    start.free.iter().try_for_each(|extent| meter.release(extent.clone()))?;
    let keep_free = meter.free_bytes();
    let mut objects: Vec<_> = start.objects.iter().cloned().map(Object::Whole).collect();
    let mut rng = Rng::with_seed(seed);
    for request in 0..requests {
        if request == requests / 2 {
            meter.reset();
        }
        let length = start.mix.draw(&mut rng, start.geometry.block_size());
        while meter.free_bytes() < keep_free + length && !objects.is_empty() {
            let victim = objects.swap_remove(rng.usize(..objects.len()));
            victim.extents().iter().try_for_each(|extent| meter.release(extent.clone()))?;
        }
        objects.push(Object::new(meter.allocate(Request::new(length.min(meter.free_bytes())))?));
    }
    Ok(())
}
