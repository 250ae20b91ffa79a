//! Hands freed space to the caller, and counts what is still on its way there.
//!
//! Space leaves the count only after the caller has it, so it is always in one place or the other.

use bluestore_sync::atomic::{AtomicU64, Ordering};
use std::ops::Range;

use crate::context::Txc;
use crate::error::{BoxError, Error, Result};
use crate::transaction::Cost;

type Release = dyn Fn(&[Range<u64>]) -> Result<(), BoxError> + Send + Sync;

pub(crate) struct Releaser {
    release: Box<Release>,
    on_its_way: AtomicU64,
}

impl Releaser {
    pub(crate) fn new(release: Box<Release>) -> Self {
        Self { release, on_its_way: AtomicU64::new(0) }
    }

    /// Counts in a transaction that has been admitted.
    pub(crate) fn expect(&self, cost: Cost) {
        self.on_its_way.fetch_add(cost.release, Ordering::SeqCst);
    }

    pub(crate) fn bytes_on_their_way(&self) -> u64 {
        self.on_its_way.load(Ordering::SeqCst)
    }

    pub(crate) fn release(&self, txcs: &[Txc]) -> Result<()> {
        let extents = released_by(txcs);
        if !extents.is_empty() {
            (self.release)(&extents).map_err(|error| Error::Caller(error.into()))?;
            let bytes = txcs.iter().map(|txc| txc.cost().release).sum();
            self.on_its_way.fetch_sub(bytes, Ordering::SeqCst);
        }
        Ok(())
    }
}

pub(crate) fn released_by(txcs: &[Txc]) -> Vec<Range<u64>> {
    txcs.iter().flat_map(|txc| txc.work().released()).cloned().collect()
}
