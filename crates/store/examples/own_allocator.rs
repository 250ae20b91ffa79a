//! A store mounted over an allocator that is defined here: it fills the device from its end.

use std::collections::BTreeSet;
use std::ops::Range;

use bluestore::allocator::{Allocator, Error, Geometry, Request, Result};
use bluestore::{Depth, MkfsOptions, Options, Parts, Store, Transaction};

/// Keeps each free block's offset, which is simple and takes far too much memory.
struct FromTheEnd {
    geometry: Geometry,
    free: BTreeSet<u64>,
}

impl FromTheEnd {
    fn blocks(&self, extent: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
        extent.clone().step_by(self.geometry.block_size() as usize)
    }
}

impl Allocator for FromTheEnd {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn allocate(&mut self, request: Request) -> Result<Vec<Range<u64>>> {
        let request = self.geometry.check_request(request)?;
        let (wanted, unit) = (request.len, request.unit);
        let whole_units =
            self.free.iter().rev().map(|&start| start..start + unit).filter(|extent| {
                extent.start % unit == 0
                    && self.blocks(extent).all(|block| self.free.contains(&block))
            });
        let mut taken: Vec<_> = whole_units.take((wanted / unit) as usize).collect();
        if (taken.len() as u64) < wanted / unit {
            return Err(Error::NoSpace { wanted, free: self.free_bytes() });
        }
        taken.reverse();
        taken.iter().try_for_each(|extent| self.remove_free(extent.clone()))?;
        Ok(taken)
    }

    fn release(&mut self, extent: Range<u64>) -> Result<()> {
        self.geometry.check_extent(&extent)?;
        if self.free.range(extent.clone()).next().is_some() {
            return Err(Error::DoubleFree(extent));
        }
        self.free.extend(self.blocks(&extent));
        Ok(())
    }

    fn remove_free(&mut self, extent: Range<u64>) -> Result<()> {
        self.geometry.check_extent(&extent)?;
        if !self.blocks(&extent).all(|block| self.free.contains(&block)) {
            return Err(Error::NotFree(extent));
        }
        self.free.extract_if(extent, |_| true).for_each(drop);
        Ok(())
    }

    fn free_bytes(&self) -> u64 {
        self.free.len() as u64 * self.geometry.block_size()
    }

    fn free_extents(&self) -> Box<dyn Iterator<Item = Range<u64>> + '_> {
        let (mut blocks, size) = (self.free.iter().peekable(), self.geometry.block_size());
        Box::new(std::iter::from_fn(move || {
            let start = *blocks.next()?;
            let mut end = start + size;
            while blocks.next_if_eq(&&end).is_some() {
                end += size;
            }
            Some(start..end)
        }))
    }

    fn memory_bytes(&self) -> u64 {
        (self.free.len() * size_of::<u64>()) as u64
    }
}

fn from_the_end(geometry: Geometry) -> Box<dyn Allocator> {
    Box::new(FromTheEnd { geometry, free: BTreeSet::new() })
}

#[test]
fn it_conforms() {
    bluestore::allocator::conformance::run(from_the_end);
}

fn main() -> anyhow::Result<()> {
    let (folder, options) = (tempfile::tempdir()?, Options::default());
    Store::mkfs(&folder, 64 << 20, &MkfsOptions::default())?;
    let parts = Parts::open(&folder, &options)?.allocator(from_the_end);
    let mut store = Store::mount_on(parts, &options)?;

    store.commit("demo", Transaction::new().create_collection())?;
    println!("objects can be at bytes {:?} of the device", store.label().data());
    for name in ["first", "second", "third"] {
        store.commit("demo", Transaction::new().write(name, 0, vec![1; 100 << 10]))?;
        for placement in store.placements("demo", name, 0..u64::MAX, 10)? {
            println!("{name:>6} is at {:?}", placement.physical);
        }
    }
    println!("fsck is clean: {}", store.fsck(Depth::Deep)?.is_clean());
    Ok(store.unmount()?)
}
