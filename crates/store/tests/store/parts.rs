//! A store over parts that are not ours.

use std::ops::Range;

use bluestore::allocator::{self, Allocator, AllocatorKind, Geometry, Request};
use bluestore::{ErrorKind, Options, Store};
use rstest::rstest;

use crate::rig::*;

/// Answers every request with the same extents.
struct Broken(Box<dyn Allocator>, Vec<Range<u64>>);

impl Allocator for Broken {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }
    fn allocate(&mut self, _: Request) -> allocator::Result<Vec<Range<u64>>> {
        Ok(self.1.clone())
    }
    fn release(&mut self, extent: Range<u64>) -> allocator::Result<()> {
        self.0.release(extent)
    }
    fn remove_free(&mut self, extent: Range<u64>) -> allocator::Result<()> {
        self.0.remove_free(extent)
    }
    fn free_bytes(&self) -> u64 {
        self.0.free_bytes()
    }
    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        self.0.free_extents()
    }
    fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

#[rstest]
#[case::the_label(&[(0, 2 * BLOCK)])]
#[case::the_journal(&[(64 * KIB, 2 * BLOCK)])]
#[case::past_the_end(&[(2 * MIB, 2 * BLOCK)])]
#[case::misaligned(&[(MIB + 512, 2 * BLOCK)])]
#[case::too_little(&[(MIB, BLOCK)])]
#[case::one_block_twice(&[(MIB, BLOCK), (MIB, BLOCK)])]
fn an_allocator_that_gives_nonsense_stops_the_store_and_harms_nothing(
    #[case] given: &[(u64, u64)],
) -> Result {
    let rig = Rig::new(2 * MIB);
    rig.start(&[]).commit(C, txn().write("old", 0, "safe"))?;
    let extents = given.iter().map(|&(start, len)| start..start + len).collect();
    let parts = rig
        .parts()
        .allocator(|geometry| Box::new(Broken(AllocatorKind::Tree.build(geometry), extents)));
    let store = Store::mount_on(parts, Options::default())?;

    fails!(store.commit(C, txn().write("new", 0, noise(1, 2 * BLOCK))), ErrorKind::Engine(_));
    fails!(store.stat(C, "new"), ErrorKind::Engine(_));
    drop(store);

    let mut store = rig.mount(&[]);
    assert_eq!(names(&store, C), ["old"]);
    assert_holds(&store, "old", b"safe");
    assert_clean(&mut store);
    Ok(())
}
