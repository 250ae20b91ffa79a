//! Keeps a collection to its quota.
//!
//! What data takes differs between replicas, so the leader decides by its own store, before a change
//! gets into the log. It measures the collection once, and adds the most that each change may take.
//! When that sum reaches the quota, it measures again.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bluestore::{Operation, WriteRequest};
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::{Error, ErrorKind};
use crate::model::Change;
use crate::model::raft::LeaderId;
use crate::state::{Measure, Relatives};
use crate::wire::CallError;

#[derive(Default)]
pub(super) struct Meters(Mutex<HashMap<String, Arc<Slot>>>);

/// Each change that is under way holds it for reading, so a measure has them all.
type Slot = RwLock<Option<Arc<Meter>>>;

pub(super) type Charged = OwnedRwLockReadGuard<Option<Arc<Meter>>>;

pub(super) struct Meter {
    /// It knows nothing of what another leader has admitted.
    leader: Option<LeaderId>,
    measure: Measure,
    /// With the most that has been added since.
    used: AtomicU64,
    has_changed: AtomicBool,
    has_cloned: AtomicBool,
}

impl Replica {
    /// The result must be kept until the change has been applied.
    pub(super) async fn charge(&self, change: &Change) -> Result<Option<Charged>, CallError> {
        let quota = self.state.quota_of(&change.collection);
        let slot = quota
            .map(|_| self.meters.0.lock().entry(change.collection.clone()).or_default().clone());
        // Nothing is counted while there is no quota.
        if change.affects_quota() {
            self.meters.0.lock().remove(&change.collection);
        }
        let Some((quota, slot)) = quota.zip(slot) else { return Ok(None) };
        let leader = self.log.vote().map(|vote| vote.leader_id);
        let mut charged = slot.clone().read_owned().await;
        if only_frees(change) {
            charged.iter().for_each(|meter| meter.has_changed.store(true, SeqCst));
            return Ok(Some(charged));
        }
        let mut is_new = false;
        loop {
            if let Some(meter) = charged.clone().filter(|meter| meter.leader == leader) {
                let (state, same, change) = (self.state.clone(), meter.clone(), change.clone());
                let take = move || {
                    let relatives = match same.has_cloned.load(SeqCst) {
                        true => Relatives::Any,
                        false => Relatives::AsMeasured(&same.measure),
                    };
                    state.growth(&change, relatives).map(|wanted| same.take(&change, wanted, quota))
                };
                match blocking(take).await.map_err(|error| self.blame(&error))? {
                    Ok(()) => return Ok(Some(charged)),
                    Err(_) if meter.has_changed.load(SeqCst) && !is_new => {}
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
                let measure = snapshot.measure(&collection)?;
                let (used, (has_changed, has_cloned)) =
                    (measure.usage.charged().into(), Default::default());
                *slot = Some(Arc::new(Meter { leader, measure, used, has_changed, has_cloned }));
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

impl Meter {
    fn take(&self, change: &Change, wanted: u64, quota: u64) -> Result<(), Error> {
        let add = |used: u64| used.checked_add(wanted).filter(|&sum| wanted == 0 || sum <= quota);
        if let Err(used) = self.used.fetch_update(SeqCst, SeqCst, add) {
            let why = bluestore::ErrorKind::OverQuota { quota, used, wanted };
            let kind = ErrorKind::OverQuota { quota, used, wanted };
            return Err(kind.because(format_args!("{}: {why}", change.collection)));
        }
        use Operation::{CloneObject, CloneObjectFrom, CloneRange, CloneRangeFrom};
        let is_clone = |it| {
            matches!(
                it,
                CloneObject { .. }
                    | CloneObjectFrom { .. }
                    | CloneRange { .. }
                    | CloneRangeFrom { .. }
            )
        };
        self.has_cloned.fetch_or(change.operations().any(is_clone), SeqCst);
        self.has_changed.store(true, SeqCst);
        Ok(())
    }
}
