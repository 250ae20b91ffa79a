//! The live snapshots, and the space that they keep from being used again.
//!
//! A snapshot *watches* its collection, and every other to which objects have moved from there. A
//! watched collection overwrites no space that is older than the snapshot. When it frees such space,
//! the freelist gets it as ever, but the allocator does not: the newest snapshot that needs it
//! *keeps* it, and at its end passes it on to an older one. So a crash has nothing to clean up.
//!
//! A snapshot *expires* if a writer lacks space because of it, or if snapshots hold too much memory.
//! Its rows go at once. It *ends*, and lets go of its space, when its reads have.

use std::ops::Range;
use std::sync::Arc;

use bluestore_sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use bluestore_sync::{Mutex, RwLock};
use bytes::Bytes;
use rangemap::RangeSet;

use super::locks::Collection;
use super::memory::{Charge, Memory};
use super::snapshot_rows::{OldValue, SnapshotRows};
use crate::format::keys::{Id, Key};
use crate::format::records::CollectionRecord;
use crate::ranges::{intersection, push_joined, total_len};
use crate::{Expiry, Result};

/// Snapshots may hold half of the caches' budget, and at least this much.
const LEAST_MEMORY: u64 = 64 << 20;

/// What it takes to remember one extent.
const EXTENT_BYTES: u64 = 48;

/// Nothing else is locked while its list is.
pub(crate) struct Snapshots {
    /// The oldest first.
    live: Mutex<Vec<Live>>,
    /// The length of `live`, so that a write without snapshots takes no lock.
    count: AtomicUsize,
    /// The bytes that all of them keep.
    kept: AtomicU64,
    memory: Memory,
    memory_limit: u64,
    /// Shared while one is between the list and the release of its space. Locked before all else.
    ending: RwLock<()>,
    reliefs: AtomicU64,
    expired: AtomicU64,
}

/// Changes whenever a snapshot has ended that was in a writer's way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Reliefs(u64);

/// Gives the allocator space that no snapshot needs any more.
type Release<'a> = &'a dyn Fn(Freed);

struct Live {
    old_rows: Arc<SnapshotRows>,
    watched: Vec<Arc<Collection>>,
    /// What any collection has allocated since it was taken.
    fresh: RangeSet<u64>,
    kept: Vec<Freed>,
    /// For `fresh` and `kept`.
    charge: Charge,
    /// Whether a transaction has needed more space, or freed less, because of it.
    has_hindered: bool,
    is_expired: bool,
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
        total_len(&self.extents)
    }
}

impl Live {
    fn watches(&self, collection: &Arc<Collection>) -> bool {
        self.watched.iter().any(|watched| Arc::ptr_eq(watched, collection))
    }

    fn is_in_the_way(&self) -> bool {
        self.has_hindered || self.kept.iter().any(|kept| !kept.extents.is_empty())
    }

    fn recount_memory(&mut self) {
        let extents = self.fresh.len() + self.kept.iter().map(|it| it.extents.len()).sum::<usize>();
        self.charge.set(if self.is_expired { 0 } else { extents as u64 * EXTENT_BYTES });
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
    pub(crate) fn new(cache_size: u64) -> Self {
        let (live, count, kept, memory, ending, reliefs, expired) = Default::default();
        let memory_limit = LEAST_MEMORY.max(cache_size / 2);
        Self { live, count, kept, memory, memory_limit, ending, reliefs, expired }
    }

    /// The caller holds the collection's writer's lock.
    pub(crate) fn take(
        &self,
        collection: &Arc<Collection>,
        record: CollectionRecord,
        first_new_id: Id,
    ) -> Arc<SnapshotRows> {
        let old_rows =
            Arc::new(SnapshotRows::new(collection.clone(), record, first_new_id, &self.memory));
        let (watched, fresh, kept) = (vec![collection.clone()], RangeSet::new(), Vec::new());
        let (charge, has_hindered, is_expired) = (self.memory.charge(0), false, false);
        let new = Live {
            old_rows: old_rows.clone(),
            watched,
            fresh,
            kept,
            charge,
            has_hindered,
            is_expired,
        };
        self.live.lock().push(new);
        self.count.fetch_add(1, SeqCst);
        old_rows
    }

    pub(crate) fn kept_bytes(&self) -> u64 {
        self.kept.load(SeqCst)
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.memory.bytes()
    }

    /// How many have expired since the mount.
    pub(crate) fn expired(&self) -> u64 {
        self.expired.load(SeqCst)
    }

    fn are_none(&self) -> bool {
        self.count.load(SeqCst) == 0
    }

    /// Whether they hold so much memory that work which adds to it should wait, if it can.
    pub(crate) fn are_crowded(&self) -> bool {
        self.memory.bytes() > self.memory_limit / 4
    }

    pub(crate) fn watching(&self, collection: &Arc<Collection>) -> Vec<Arc<SnapshotRows>> {
        self.select(|one| one.watches(collection))
    }

    /// Any may be reading the rows of a retired layer.
    pub(crate) fn all(&self) -> Vec<Arc<SnapshotRows>> {
        self.select(|_| true)
    }

    fn select(&self, is_wanted: impl Fn(&Live) -> bool) -> Vec<Arc<SnapshotRows>> {
        if self.are_none() {
            return Vec::new();
        }
        let live = self.live.lock();
        live.iter().filter(|one| is_wanted(one)).map(|one| one.old_rows.clone()).collect()
    }

    /// Call this before a row changes. `value` gives it as it is now.
    pub(crate) fn save(
        &self,
        watching: &[Arc<SnapshotRows>],
        key: &Key,
        value: impl FnOnce() -> Result<Option<Bytes>>,
    ) -> Result<()> {
        let mut lacking = watching.iter().filter(|old_rows| old_rows.lacks(key)).peekable();
        if lacking.peek().is_some() {
            let value = value()?.map(|value| OldValue::new(&value, &self.memory));
            lacking.for_each(|old_rows| old_rows.save(key, value.clone()));
            drop(value);
            self.limit_memory();
        }
        Ok(())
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
        self.hinder(|one| one.watches(collection) && !one.fresh.contains(&address))
    }

    /// How much of `freed` surely no snapshot will keep.
    pub(crate) fn releasable(&self, collection: &Arc<Collection>, freed: &FreedSpace) -> u64 {
        let unless_kept = |extents: &[Range<u64>], may_be_shared: bool| {
            let may_keep = |one: &Live| may_be_shared || one.watches(collection);
            if extents.is_empty() || self.hinder(may_keep) { 0 } else { total_len(extents) }
        };
        unless_kept(&freed.own, false) + unless_kept(&freed.shared, true)
    }

    /// Notes that the snapshots which `hinders` accepts cost a writer space. Says whether there are any.
    fn hinder(&self, hinders: impl Fn(&Live) -> bool) -> bool {
        if self.are_none() {
            return false;
        }
        let mut live = self.live.lock();
        let hindering = live.iter_mut().filter(|one| hinders(one));
        hindering.map(|one| one.has_hindered = true).count() > 0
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
        let released = [(false, own), (true, shared)].into_iter().flat_map(unneeded).collect();
        live.iter_mut().for_each(Live::recount_memory);
        drop(live);
        self.limit_memory();
        released
    }
}

/// How snapshots expire and end. Whoever gives a [`Release`] holds no lock.
impl Snapshots {
    /// Expires those that hold the most, which of one collection's are the oldest.
    fn limit_memory(&self) {
        let heaviest = |live: &[Live]| {
            let unexpired = live.iter().enumerate().rev().filter(|(_, one)| !one.is_expired);
            Some(unexpired.max_by_key(|(_, one)| one.old_rows.weight() + one.charge.bytes())?.0)
        };
        while self.memory.bytes() > self.memory_limit && self.expire(Expiry::Memory, heaviest) {}
    }

    /// Says whether `choose` has found one.
    fn expire(&self, expiry: Expiry, choose: impl Fn(&[Live]) -> Option<usize>) -> bool {
        let live = self.live.lock();
        let Some(old_rows) = choose(&live).map(|place| live[place].old_rows.clone()) else {
            return false;
        };
        drop(live);
        // First, so that no read starts once another thread may end it.
        old_rows.expire(expiry);
        let mut live = self.live.lock();
        if let Some(one) =
            live.iter_mut().find(|it| Arc::ptr_eq(&it.old_rows, &old_rows) && !it.is_expired)
        {
            one.is_expired = true;
            one.recount_memory();
            self.expired.fetch_add(1, SeqCst);
        }
        true
    }

    pub(crate) fn reliefs(&self) -> Reliefs {
        Reliefs(self.reliefs.load(SeqCst))
    }

    /// For a writer that began at `since` and lacked space: expires the oldest snapshot that is in
    /// the way, unless one has just ended. Says whether to try again.
    pub(crate) fn give_way(&self, since: Reliefs, release: Release<'_>) -> bool {
        let no_ends = self.ending.write();
        let oldest = |live: &[Live]| live.iter().position(Live::is_in_the_way);
        let has_changed = self.reliefs() != since || self.expire(Expiry::Space, oldest);
        drop(no_ends);
        self.end_expired(release);
        has_changed
    }

    pub(crate) fn end_expired(&self, release: Release<'_>) {
        if self.are_none() {
            return;
        }
        let live = self.live.lock();
        let expired = live.iter().filter(|one| one.is_expired);
        let expired: Vec<_> = expired.map(|one| one.old_rows.clone()).collect();
        drop(live);
        expired.iter().for_each(|old_rows| self.end(old_rows, release));
    }

    /// Does nothing the second time.
    pub(crate) fn end(&self, old_rows: &Arc<SnapshotRows>, release: Release<'_>) {
        old_rows.wait_for_reads();
        let _ending = self.ending.read();
        let mut live = self.live.lock();
        let Some(place) = live.iter().position(|one| Arc::ptr_eq(&one.old_rows, old_rows)) else {
            return;
        };
        let ended = live.remove(place);
        self.count.fetch_sub(1, SeqCst);
        let was_in_the_way = ended.is_in_the_way();
        let unneeded = ended.kept.into_iter().map(|kept| offer(&mut live[..place], kept));
        let unneeded: Vec<_> = unneeded.filter(|freed| !freed.extents.is_empty()).collect();
        self.kept.fetch_sub(unneeded.iter().map(Freed::bytes).sum(), SeqCst);
        drop(live);
        unneeded.into_iter().for_each(release);
        self.reliefs.fetch_add(was_in_the_way.into(), SeqCst);
    }
}
