//! What all collections of a mounted store use together. Each part keeps its own state and locks.

use std::sync::Arc;

use crate::collection::{Claims, Collections, GarbageQueue, InFlight, Snapshots};
use crate::id_source::Ids;
use crate::read::{Lookup, Storage};
use crate::space::{Footprints, Space};
use crate::txn::Engine;

pub(crate) struct Shared {
    /// First, so that its threads stop before the rest is dropped.
    pub(crate) engine: Engine,
    pub(crate) storage: Storage,
    pub(crate) space: Space,
    pub(crate) footprints: Footprints,
    pub(crate) garbage: GarbageQueue,
    pub(crate) ids: Ids,
    pub(crate) collections: Arc<Collections>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) snapshots: Arc<Snapshots>,
}

impl Shared {
    /// A collection as its submitted transactions leave it.
    pub(crate) fn lookup<'a>(&'a self, in_flight: &'a InFlight) -> Lookup<'a> {
        Lookup::new(&self.storage, self.space.layout(), in_flight)
    }
}
