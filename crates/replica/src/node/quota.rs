//! Keeps a collection to its quota.
//!
//! What data takes differs between replicas, so the leader decides by its own store, before a change
//! gets into the log. It measures the collection once, and adds the most that each change may take.
//! When that sum reaches the quota, it measures again.

use std::sync::Arc;

use bluestore::{Operation, WriteRequest};

use super::meter::{Charged, Meter};
use super::replica::Replica;
use crate::blocking::blocking;
use crate::model::Change;
use crate::wire::CallError;

impl Replica {
    /// The result must be kept until the change has been applied.
    pub(super) async fn charge(&self, change: &Change) -> Result<Option<Charged>, CallError> {
        let quota = self.state.quota_of(&change.collection);
        let slot = quota.map(|_| self.meters.of(&change.collection));
        // Nothing is counted while there is no quota.
        if change.affects_quota() {
            self.meters.forget(&change.collection);
        }
        let Some((quota, slot)) = quota.zip(slot) else { return Ok(None) };
        let leader = self.log.vote().map(|vote| vote.leader_id);
        let mut charged = slot.clone().read_owned().await;
        if only_frees(change) {
            charged.iter().for_each(|meter| meter.note_change());
            return Ok(Some(charged));
        }
        let mut is_new = false;
        loop {
            if let Some(meter) = charged.clone().filter(|meter| meter.leader == leader) {
                let (state, same, change) = (self.state.clone(), meter.clone(), change.clone());
                let take = move || {
                    state
                        .growth(&change, same.relatives())
                        .map(|wanted| same.take(&change, wanted, quota))
                };
                match blocking(take).await.map_err(|error| self.blame(&error))? {
                    Ok(()) => return Ok(Some(charged)),
                    Err(_) if !meter.is_exact() && !is_new => {}
                    Err(refusal) => return Err(refusal.into()),
                }
            }
            let stale = charged.clone();
            drop(charged);
            let mut slot = slot.clone().write_owned().await;
            if slot.as_ref().map(Arc::as_ptr) != stale.as_ref().map(Arc::as_ptr) {
                charged = slot.downgrade();
                continue;
            }
            self.catch_up().await?;
            let (snapshot, collection) = (self.hold_snapshot().await?, change.collection.clone());
            // The slot goes along, so the work is not lost if the client gives up.
            let measure = move || {
                *slot = Some(Meter::new(leader, snapshot.measure(&collection)?).into());
                Ok(slot.downgrade())
            };
            (charged, is_new) =
                (blocking(measure).await.map_err(|error| self.refusal(error))?, true);
        }
    }
}

/// Such a change must get through even if the collection cannot be measured.
fn only_frees(change: &Change) -> bool {
    use Operation::{Remove, RemoveCollection, Require, SetQuota};
    let frees =
        |it| matches!(it, Remove { .. } | RemoveCollection | Require { .. } | SetQuota { .. });
    !matches!(change.request, WriteRequest::StartUpload { .. }) && change.operations().all(frees)
}
