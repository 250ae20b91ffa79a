//! Keeps two collections from changing one share's reference counts at the same time.
//!
//! A clone stays in its collection, but a split can then move it away from its source. Collections
//! commit in any order, so one must not free shared space on the strength of a change that the
//! other has not committed, or while a reader of the other is still on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bluestore_sync::{Mutex, MutexGuard};

use super::locks::Collection;
use crate::Result;
use crate::format::keys::ShareId;
use crate::txn::Seq;

/// The last transaction to change each share, until it is done.
#[derive(Default)]
pub(crate) struct Claims(Mutex<BTreeMap<ShareId, (Arc<Collection>, Seq)>>);

/// The right to change some shares. Nobody else gets one while it lives.
pub(crate) struct Claim<'a> {
    all: MutexGuard<'a, BTreeMap<ShareId, (Arc<Collection>, Seq)>>,
    shares: Vec<ShareId>,
}

impl Claims {
    /// Waits until no other collection has a transaction under way on any of `shares`.
    pub(crate) fn claim(&self, shares: Vec<ShareId>, ours: &Arc<Collection>) -> Result<Claim<'_>> {
        loop {
            let all = self.0.lock();
            let mut last = shares.iter().filter_map(|share| all.get(share));
            let busy =
                last.find(|(by, seq)| !Arc::ptr_eq(by, ours) && by.sequencer().done() < *seq);
            let Some((other, seq)) = busy.cloned() else { return Ok(Claim { all, shares }) };
            drop(all);
            other.sequencer().drain_to(seq)?;
        }
    }

    pub(crate) fn sweep(&self) {
        self.0.lock().retain(|_, (by, seq)| by.sequencer().done() < *seq);
    }
}

impl Claim<'_> {
    /// Makes the claim last until this transaction, which is certain to be submitted, is done.
    pub(crate) fn hold_until(mut self, collection: &Arc<Collection>, seq: Seq) {
        self.all.extend(self.shares.iter().map(|&share| (share, (collection.clone(), seq))));
    }
}
