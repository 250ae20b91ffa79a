//! The trimmer thread keeps memory within the budget, tidies up after idle collections, and
//! shrinks an idle sparse file.

use std::sync::Arc;
use std::time::Duration;

use super::periodic::Periodic;
use crate::Result;
use crate::cache::Caches;
use crate::collection::{Claims, Collection, Collections, Snapshots};
use crate::kvstore::KvStore;
use crate::space::SparseFile;

const INTERVAL: Duration = Duration::from_millis(200);
const MAX_LOCK_WAIT: Duration = Duration::from_millis(1);

pub(crate) fn spawn(
    collections: Arc<Collections>,
    claims: Arc<Claims>,
    snapshots: Arc<Snapshots>,
    caches: Arc<Caches>,
    kv: Arc<dyn KvStore>,
    sparse: Option<Arc<SparseFile>>,
) -> Result<Periodic> {
    Periodic::spawn("trimmer", INTERVAL, move || {
        let left =
            |one: &Collection| Some(one.try_retire(&caches, MAX_LOCK_WAIT)?.overlay().data_bytes());
        let in_flight: u64 = collections.all().iter().filter_map(|(_, one)| left(one)).sum();
        caches.rebalance(in_flight + snapshots.memory_bytes() + kv.stats().memory_bytes);
        claims.sweep();
        collections.sweep();
        sparse.iter().for_each(|file| file.punch_if_idle());
    })
}
