//! The trimmer thread keeps memory within the budget, tidies up after idle collections, and
//! shrinks an idle sparse file.

use std::sync::Arc;
use std::time::Duration;

use super::periodic::Periodic;
use crate::Result;
use crate::collection::Collection;
use crate::shared::Shared;
use crate::space::SparseFile;

const INTERVAL: Duration = Duration::from_millis(200);
const MAX_LOCK_WAIT: Duration = Duration::from_millis(1);

pub(crate) fn spawn(shared: &Shared, sparse: Option<Arc<SparseFile>>) -> Result<Periodic> {
    let (collections, claims) = (shared.collections.clone(), shared.claims.clone());
    let (caches, kv) = (shared.storage.caches().clone(), shared.storage.kv_owned());
    let snapshots = shared.snapshots.clone();
    // The key-value store's memory is on the heap, which keeps what is freed. So its peak counts.
    let mut kv_peak = 0;
    Periodic::spawn("trimmer", INTERVAL, move || {
        let left =
            |one: &Collection| Some(one.try_retire(&caches, MAX_LOCK_WAIT)?.overlay().data_bytes());
        let in_flight: u64 = collections.all().iter().filter_map(|(_, one)| left(one)).sum();
        kv_peak = kv.stats().memory_bytes.max(kv_peak);
        caches.rebalance(in_flight + snapshots.memory_bytes() + kv_peak);
        claims.sweep();
        collections.sweep();
        sparse.iter().for_each(|file| file.punch_if_idle());
    })
}
