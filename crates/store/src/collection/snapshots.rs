//! The live snapshots, and the space that they keep from being used again.
//!
//! A snapshot *watches* its collection, and every other to which objects have moved from there. A
//! watched collection overwrites no space that is older than the snapshot. When it frees such space,
//! the freelist gets it as ever, but the allocator does not: the newest snapshot that needs it
//! *keeps* it, and at its end passes it on to an older one. So a crash has nothing to clean up.

use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::Mutex;
use bluestore_sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use rangemap::RangeSet;

use super::locks::Collection;
use super::past::Past;
use crate::format::keys::Id;
use crate::format::records::CollectionRecord;
use crate::ranges::{intersection, push_joined};

/// Nothing else is locked while its list is.
#[derive(Default)]
pub(crate) struct Snapshots {
    /// The oldest first.
    live: Mutex<Vec<Live>>,
    /// The length of `live`, so that a write without snapshots takes no lock.
    count: AtomicUsize,
    /// The bytes that all of them keep.
    kept: AtomicU64,
}

struct Live {
    past: Arc<Past>,
    watched: Vec<Arc<Collection>>,
    /// What any collection has allocated since it was taken.
    fresh: RangeSet<u64>,
    kept: Vec<Freed>,
}

/// All the space that a transaction frees.
#[derive(Default)]
pub(crate) struct FreedSpace {
    /// What only its collection's objects have used.
    pub(crate) own: Vec<Range<u64>>,
    /// What a clone has once shared.
    pub(crate) shared: Vec<Range<u64>>,
}

/// Space of one kind that a collection has freed.
pub(crate) struct Freed {
    /// It must be released on this one's sequencer, or it could be reused before that is durable.
    pub(crate) by: Arc<Collection>,
    /// Any collection may once have used shared space.
    pub(crate) may_be_shared: bool,
    pub(crate) extents: Vec<Range<u64>>,
}

impl Freed {
    fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.end - extent.start).sum()
    }
}

impl Live {
    fn watches(&self, collection: &Arc<Collection>) -> bool {
        self.watched.iter().any(|watched| Arc::ptr_eq(watched, collection))
    }

    /// Keeps what it needs of `freed`, and returns the rest.
    fn keep(&mut self, freed: Freed) -> Freed {
        if freed.extents.is_empty() || !(freed.may_be_shared || self.watches(&freed.by)) {
            return freed;
        }
        let (mut old, mut fresh) = (Vec::new(), Vec::new());
        for extent in &freed.extents {
            old.extend(self.fresh.gaps(extent));
            let parts = self.fresh.overlapping(extent);
            fresh.extend(parts.map(|part| intersection(part, extent)));
        }
        let is_alike = |kept: &&mut Freed| {
            Arc::ptr_eq(&kept.by, &freed.by) && kept.may_be_shared == freed.may_be_shared
        };
        match self.kept.iter_mut().find(is_alike) {
            Some(kept) => old.into_iter().for_each(|extent| push_joined(&mut kept.extents, extent)),
            None => self.kept.push(Freed { by: freed.by.clone(), extents: old, ..freed }),
        }
        Freed { extents: fresh, ..freed }
    }
}

fn offer(snapshots: &mut [Live], freed: Freed) -> Freed {
    snapshots.iter_mut().rev().fold(freed, |rest, snapshot| snapshot.keep(rest))
}

impl Snapshots {
    /// The caller holds the collection's writer's lock.
    pub(crate) fn take(
        &self,
        collection: &Arc<Collection>,
        record: CollectionRecord,
        first_new_id: Id,
    ) -> Arc<Past> {
        let past = Arc::new(Past::new(collection.clone(), record, first_new_id));
        let (watched, fresh, kept) = (vec![collection.clone()], RangeSet::new(), Vec::new());
        self.live.lock().push(Live { past: past.clone(), watched, fresh, kept });
        self.count.fetch_add(1, SeqCst);
        past
    }

    /// Returns the space that no snapshot needs any more.
    pub(crate) fn end(&self, past: &Arc<Past>) -> Vec<Freed> {
        let mut live = self.live.lock();
        let place = live.iter().position(|one| Arc::ptr_eq(&one.past, past));
        let place = place.expect("a snapshot ends once");
        let ended = live.remove(place);
        self.count.fetch_sub(1, SeqCst);
        let unneeded = ended.kept.into_iter().map(|kept| offer(&mut live[..place], kept));
        let unneeded: Vec<_> = unneeded.filter(|freed| !freed.extents.is_empty()).collect();
        self.kept.fetch_sub(unneeded.iter().map(Freed::bytes).sum(), SeqCst);
        unneeded
    }

    pub(crate) fn kept_bytes(&self) -> u64 {
        self.kept.load(SeqCst)
    }

    fn are_none(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    pub(crate) fn watching(&self, collection: &Arc<Collection>) -> Vec<Arc<Past>> {
        if self.are_none() {
            return Vec::new();
        }
        let live = self.live.lock();
        live.iter().filter(|one| one.watches(collection)).map(|one| one.past.clone()).collect()
    }

    /// Call this before objects move from `source` to `target`.
    pub(crate) fn follow(&self, source: &Arc<Collection>, target: &Arc<Collection>) {
        for snapshot in self.live.lock().iter_mut() {
            if snapshot.watches(source) && !snapshot.watches(target) {
                snapshot.watched.push(target.clone());
            }
        }
    }

    /// Whether a snapshot may read the unit at `address`, which is the collection's own.
    pub(crate) fn may_read(&self, collection: &Arc<Collection>, address: u64) -> bool {
        let needs = |one: &Live| one.watches(collection) && !one.fresh.contains(&address);
        !self.are_none() && self.live.lock().iter().any(needs)
    }

    /// Notes what a transaction has allocated and freed, and returns what it may release.
    pub(crate) fn account(
        &self,
        collection: &Arc<Collection>,
        allocated: &[Range<u64>],
        FreedSpace { mut own, shared }: FreedSpace,
    ) -> Vec<Range<u64>> {
        if self.are_none() {
            own.extend(shared);
            return own;
        }
        let mut live = self.live.lock();
        for snapshot in live.iter_mut() {
            snapshot.fresh.extend(allocated.iter().cloned());
        }
        let unneeded = |(may_be_shared, extents)| {
            let freed = Freed { by: collection.clone(), may_be_shared, extents };
            let (offered, rest) = (freed.bytes(), offer(&mut live, freed));
            self.kept.fetch_add(offered - rest.bytes(), SeqCst);
            rest.extents
        };
        [(false, own), (true, shared)].into_iter().flat_map(unneeded).collect()
    }
}
