//! A collection that grows, and what operations on it cost.

use std::time::Instant;

use anyhow::{Result, ensure};
use bluestore::{Depth, Query, Store, Transaction};
use bluestore_benches::interrupt;
use bluestore_benches::verdict::median;

use crate::cost::{BLOCK, Cost, PASSES, block, submit_each};
use bluestore_benches::memory;

const COLLECTION: &str = "many";
/// Checks are repeated for this long at each size, so that a brief one is not decided by a hiccup.
const FSCK_SECONDS: f64 = 10.0;
const PAGE: usize = 16;
pub(crate) const OPERATIONS: [&str; 6] =
    ["create", "remove", "overwrite", "read", "stat", "list 16"];

/// The figures at one size.
pub(crate) struct Stage {
    pub(crate) objects: u64,
    /// In the order of [`OPERATIONS`].
    pub(crate) costs: [Cost; OPERATIONS.len()],
    pub(crate) fsck_seconds: f64,
    /// The process's highest resident size so far, before fsck and after it.
    pub(crate) peak_bytes: u64,
    pub(crate) peak_bytes_with_fsck: u64,
}

pub(crate) struct Population<'a> {
    store: &'a mut Store,
    objects: u64,
    ops: u64,
}

/// Scattered, so that new objects do not all land at the cheap end of the key-value store.
fn name_of(object: u64) -> String {
    format!("{:016x}", object.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

impl<'a> Population<'a> {
    pub(crate) fn new(store: &'a mut Store, ops: u64) -> Result<Self> {
        store.commit(COLLECTION, Transaction::new().create_collection())?;
        Ok(Self { store, objects: 0, ops })
    }

    pub(crate) fn measure_at(&mut self, objects: u64) -> Result<Stage> {
        eprintln!("Growing to {objects} objects");
        self.write(self.objects..objects)?;
        self.objects = objects;

        eprintln!("Measuring operations and fsck");
        let passes = (0..PASSES).map(|_| self.pass()).collect::<Result<Vec<_>>>()?;
        let costs = std::array::from_fn(|operation| {
            Cost::median(&passes.iter().map(|pass| pass[operation]).collect::<Vec<_>>())
        });
        let peak_bytes = memory::peak_bytes(std::process::id())?;
        let mut fscks = Vec::new();
        while fscks.iter().sum::<f64>() < FSCK_SECONDS {
            fscks.push(self.fsck()?);
        }
        let fsck_seconds = median(fscks).expect("there are passes");
        let peak_bytes_with_fsck = memory::peak_bytes(std::process::id())?;
        Ok(Stage { objects, costs, fsck_seconds, peak_bytes, peak_bytes_with_fsck })
    }

    fn write(&self, objects: impl Iterator<Item = u64>) -> Result<()> {
        let data = block();
        submit_each(self.store, COLLECTION, objects, |txn, object| {
            txn.write(name_of(object), 0, data.clone())
        })
    }

    /// Each operation once, on objects drawn evenly from all. The count ends as it began.
    fn pass(&self) -> Result<[Cost; OPERATIONS.len()]> {
        let (store, ops) = (&*self.store, self.ops);
        let new = self.objects..self.objects + ops;
        let random = |count| (0..count).map(|_| fastrand::u64(..self.objects));
        let look = |count, at: &dyn Fn(String) -> Result<bool>| {
            Cost::of(count, || {
                random(count).try_for_each(|object| {
                    ensure!(at(name_of(object))?, "object {object} is not as it was written");
                    Ok(())
                })
            })
        };
        Ok([
            Cost::of(ops, || self.write(new.clone()))?,
            Cost::of(ops, || {
                submit_each(store, COLLECTION, new.clone(), |txn, object| {
                    txn.remove(name_of(object))
                })
            })?,
            Cost::of(ops, || self.write(random(ops)))?,
            look(ops / 4, &|name| {
                Ok(store.read(COLLECTION, name, 0, BLOCK)?.len() as u64 == BLOCK)
            })?,
            look(ops, &|name| Ok(store.stat(COLLECTION, name)?.size == BLOCK))?,
            look(ops / 4, &|name| {
                let page = store.list(COLLECTION, &Query::all().starting_at(&name).limit(PAGE))?;
                Ok(page.items.first().is_some_and(|first| first == name.as_bytes()))
            })?,
        ])
    }

    fn fsck(&mut self) -> Result<f64> {
        interrupt::check()?;
        let start = Instant::now();
        let report = self.store.fsck(Depth::Metadata)?;
        let seconds = start.elapsed().as_secs_f64();
        ensure!(report.is_clean(), "fsck found damage: {:?}", report.findings.first());
        ensure!(report.counted.objects == self.objects, "fsck counted {:?}", report.counted);
        Ok(seconds)
    }
}
