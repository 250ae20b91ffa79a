//! A collection's transactions in flight.
//!
//! A transaction is readable once it is submitted, long before the key-value store and the device
//! have it. Until they do, its rows and blocks stay in the overlay here. So nothing below the
//! overlay changes unless the overlay hides it.

use std::collections::VecDeque;
use std::sync::Arc;

use bluestore_sync::Mutex;

use super::holds::Holds;
use super::overlay::Overlay;
use super::row_changes::{RowChanges, RowKeys};
use crate::cache::{Caches, Scope};
use crate::format::keys::ONODES;
use crate::format::records::CollectionRecord;
use crate::txn::{OpSequencer, Seq};
use crate::{Purpose, Tag};

#[derive(Default)]
pub(crate) struct InFlight {
    record: Option<CollectionRecord>,
    overlay: Overlay,
    scope: Scope,
    holds: Holds,
    /// The direct writes to take out of the overlay once each transaction is committed. That frees
    /// their buffers while the processor's cache still has them.
    when_committed: VecDeque<(Seq, u64)>,
    /// The rows to take out once it is applied, and its direct writes if they are padded: an
    /// append is likely to follow, and would have to read them.
    when_applied: VecDeque<(Seq, RowKeys, Vec<u64>)>,
    /// The deferred blocks to take out once it is done.
    when_done: VecDeque<(Seq, Vec<u64>)>,
    /// One for each reader that is fetching rows from below. The reader has the other reference.
    fetches: Mutex<Vec<Retired>>,
}

/// The rows that have left the overlay since a reader began to fetch.
pub(crate) type Retired = Arc<Mutex<RowChanges>>;

impl InFlight {
    /// `None` while the collection does not exist.
    pub(crate) fn record(&self) -> Option<CollectionRecord> {
        self.record
    }

    /// The tag of the collection's data.
    pub(crate) fn data_tag(&self) -> Tag {
        Tag::new(Purpose::Data).collection(self.record.map(|record| record.id.number()))
    }

    pub(crate) fn overlay(&self) -> &Overlay {
        &self.overlay
    }

    pub(crate) fn holds(&self) -> &Holds {
        &self.holds
    }

    pub(super) fn holds_mut(&mut self) -> &mut Holds {
        &mut self.holds
    }

    /// The collection's part of the caches.
    pub(crate) fn scope(&self) -> Scope {
        self.scope
    }

    pub(crate) fn forget_cached(&mut self) {
        self.scope = Scope::default();
        self.restart_fetches();
    }

    /// For a reader that is about to let go of the lock, and to read rows from below.
    pub(crate) fn start_fetch(&self) -> Retired {
        let mut fetches = self.fetches.lock();
        fetches.retain(|retired| Arc::strong_count(retired) > 1);
        fetches.push_mut(Retired::default()).clone()
    }

    /// Whether `retired` and the overlay have all that has changed below since the fetch began.
    pub(crate) fn covers(&self, retired: &Retired) -> bool {
        Arc::strong_count(retired) > 1
    }

    /// Call this when rows below have changed that were never in the overlay.
    pub(crate) fn restart_fetches(&mut self) {
        self.fetches.get_mut().clear();
    }

    /// Makes transaction `seq` readable. The caller has just [retired](Self::retire), so no direct
    /// write is left in the space that the changes have been given.
    pub(crate) fn publish(&mut self, seq: Seq, record: Option<CollectionRecord>, changes: Overlay) {
        self.record = record;
        let mut padded = Vec::new();
        if changes.padding_bytes() > 0 {
            padded.extend(changes.direct_addresses());
        } else {
            self.when_committed.extend(changes.direct_addresses().map(|start| (seq, start)));
        }
        let deferred = changes.deferred_addresses();
        if !deferred.is_empty() {
            self.when_done.push_back((seq, deferred));
        }
        self.when_applied.push_back((seq, self.overlay.cover_with(changes), padded));
    }

    /// Drops from the overlay what can now be read from below, and brings the caches up to date
    /// with it. An entry that a later transaction has replaced is left for that one's turn.
    pub(crate) fn retire(&mut self, sequencer: &OpSequencer, caches: &Caches) {
        // Asked first, so that no deferred block goes before the direct write that lies under it.
        let done = if self.when_done.is_empty() { Seq::default() } else { sequencer.done() };
        let (committed, applied) = (sequencer.committed(), sequencer.applied());
        let Self { overlay, scope, when_committed, when_applied, when_done, fetches, .. } = self;
        let fetches = fetches.get_mut();
        fetches.retain(|retired| Arc::strong_count(retired) > 1);
        let drop_direct = |overlay: &mut Overlay, start| {
            if let Some(extent) = overlay.take_direct(start) {
                caches.forget_blocks(*scope, extent);
            }
        };
        while let Some((_, start)) = when_committed.pop_front_if(|next| next.0 <= committed) {
            drop_direct(overlay, start);
        }

        while let Some((seq, keys, padded)) = when_applied.pop_front_if(|next| next.0 <= applied) {
            for retired in fetches.iter() {
                keys.hidden
                    .iter()
                    .for_each(|range| retired.lock().remove_range(seq, range.clone()));
            }
            overlay.rows_mut().take(seq, keys, |key, value| {
                fetches.iter().for_each(|it| it.lock().set(seq, key.clone(), value.cloned()));
                if key.prefix == ONODES && value.is_some() {
                    caches.names().add(&key.bytes);
                }
                if Caches::holds_rows_like(key) {
                    caches.set_row(*scope, key, value.map(|it| &it[..]));
                }
            });
            padded.into_iter().for_each(|start| drop_direct(overlay, start));
        }

        while let Some((seq, deferred)) = when_done.pop_front_if(|next| next.0 <= done) {
            for address in deferred {
                // A block that was partly overwritten is likely to be again, which needs a read.
                if let Some(block) = overlay.take_deferred(seq, address) {
                    caches.replace_block(*scope, address, &block);
                }
            }
        }
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.when_committed.is_empty() && self.when_applied.is_empty() && self.when_done.is_empty()
    }

    /// Starts afresh after the rows below were changed behind the overlay's back. Every
    /// transaction must be done.
    pub(crate) fn reset(&mut self, record: Option<CollectionRecord>) {
        *self = Self { record, ..Self::default() };
    }
}
