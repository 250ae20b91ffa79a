//! A leader's count of what each collection with a quota uses.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bluestore::Operation;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use crate::error::{Error, ErrorKind};
use crate::model::Change;
use crate::model::raft::LeaderId;
use crate::state::{Measure, Relatives};

/// Space also comes free with no change: an upload expires, or the store compresses data.
const EXACT_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Meters(Mutex<HashMap<String, Arc<Slot>>>);

/// Each change that is under way holds it for reading, so a measure has them all.
type Slot = RwLock<Option<Arc<Meter>>>;

pub(super) type Charged = OwnedRwLockReadGuard<Option<Arc<Meter>>>;

impl Meters {
    pub(super) fn of(&self, collection: &str) -> Arc<Slot> {
        self.0.lock().entry(collection.to_owned()).or_default().clone()
    }

    pub(super) fn forget(&self, collection: &str) {
        self.0.lock().remove(collection);
    }
}

pub(super) struct Meter {
    /// It knows nothing of what another leader has admitted.
    pub(super) leader: Option<LeaderId>,
    measure: Measure,
    measured: Instant,
    /// With the most that has been added since.
    used: AtomicU64,
    has_changed: AtomicBool,
    has_cloned: AtomicBool,
}

impl Meter {
    pub(super) fn new(leader: Option<LeaderId>, measure: Measure) -> Self {
        let (used, (has_changed, has_cloned)) =
            (measure.usage.charged().into(), Default::default());
        Self { leader, measure, measured: Instant::now(), used, has_changed, has_cloned }
    }

    /// Whether measuring again would give the same.
    pub(super) fn is_exact(&self) -> bool {
        !self.has_changed.load(SeqCst) && self.measured.elapsed() < EXACT_FOR
    }

    pub(super) fn relatives(&self) -> Relatives<'_> {
        if self.has_cloned.load(SeqCst) {
            Relatives::Any
        } else {
            Relatives::AsMeasured(&self.measure)
        }
    }

    pub(super) fn note_change(&self) {
        self.has_changed.store(true, SeqCst);
    }

    /// Counts a change that adds at most `wanted`, unless that would pass the quota.
    pub(super) fn take(&self, change: &Change, wanted: u64, quota: u64) -> Result<(), Error> {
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
        self.note_change();
        Ok(())
    }
}
