//! A mounted store's history, in memory and as it was last stored.

use bluestore_sync::Mutex;

use crate::format::codec;
use crate::format::keys::SUPER;
use crate::health::{History, PerIncident};
use crate::kvstore::KvStore;

pub(super) struct HistoryKeeper {
    /// With the values of the mount's counters that it includes.
    pub(super) current: Mutex<(History, PerIncident<u64>)>,
    /// Locked while it is being written.
    pub(super) stored: Mutex<History>,
}

impl HistoryKeeper {
    /// A row that is missing or damaged is no reason to refuse a mount.
    pub(super) fn load(kv: &dyn KvStore) -> Self {
        let row = kv.get(SUPER, History::KEY).ok().flatten();
        let history: History = row.and_then(|row| codec::decode(&row)).unwrap_or_default();
        Self {
            current: Mutex::new((history.clone(), Default::default())),
            stored: Mutex::new(history),
        }
    }
}
