//! Timing a run of operations.

use std::time::Instant;

use anyhow::Result;
use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Store, Transaction};
use bluestore_benches::interrupt;
use bluestore_benches::verdict::median;

/// The size of each object, and of each write.
pub(crate) const BLOCK: u64 = 4096;
/// Each cost is the median of this many passes.
pub(crate) const PASSES: usize = 5;
/// Transactions in flight.
pub(crate) const DEPTH: usize = 256;

/// Of one operation. CPU is that of the whole process, background work included.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub(crate) micros: f64,
    pub(crate) cpu_micros: f64,
}

impl Cost {
    /// The cost of each of the `ops` operations that `work` does.
    pub(crate) fn of(ops: u64, work: impl FnOnce() -> Result<()>) -> Result<Self> {
        interrupt::check()?;
        let (start, cpu_before) = (Instant::now(), cpu_micros());
        work()?;
        let micros = start.elapsed().as_secs_f64() * 1e6 / ops as f64;
        Ok(Self { micros, cpu_micros: (cpu_micros() - cpu_before) / ops as f64 })
    }

    pub(crate) fn median(passes: &[Self]) -> Self {
        let of =
            |part: fn(&Self) -> f64| median(passes.iter().map(part)).expect("there are passes");
        Self { micros: of(|cost| cost.micros), cpu_micros: of(|cost| cost.cpu_micros) }
    }
}

fn cpu_micros() -> f64 {
    bluestore_cost::Cost::so_far().cpu.as_secs_f64() * 1e6
}

pub(crate) fn block() -> Bytes {
    let mut buffer = AlignedBuf::zeroed(BLOCK as usize);
    fastrand::fill(&mut buffer);
    buffer.freeze()
}

/// Submits one transaction for each item, as `fill` makes it, and waits until all are done.
pub(crate) fn submit_each<T>(
    store: &Store,
    collection: &str,
    items: impl IntoIterator<Item = T>,
    fill: impl Fn(&mut Transaction, T) -> &mut Transaction,
) -> Result<()> {
    let mut in_flight = std::collections::VecDeque::new();
    for item in items {
        interrupt::check()?;
        in_flight.push_back(store.submit(collection, fill(&mut Transaction::new(), item))?);
        if in_flight.len() == DEPTH {
            in_flight.pop_front().map_or(Ok(()), |oldest| oldest.wait())?;
        }
    }
    Ok(store.drain()?)
}
