//! Real RocksDB, in BlueFS on one or two simulated devices.

use std::sync::Arc;

use bluestore::Parts;
use bluestore::blockdev::BlockDevice;
use bluestore::blockdev::sim::SimDevice;

use super::tap::{Interrupted, Tap};

pub(super) struct Whole {
    main: Arc<dyn BlockDevice>,
    db: Option<Arc<dyn BlockDevice>>,
    interrupted: Arc<Interrupted>,
}

impl Whole {
    pub(super) fn new(main: &Arc<SimDevice>, db: Option<&Arc<SimDevice>>) -> Self {
        let interrupted = Arc::<Interrupted>::default();
        let tap = |device: &Arc<SimDevice>, mains| -> Arc<dyn BlockDevice> {
            Arc::new(Tap::new(device.clone(), mains, interrupted.clone()))
        };
        Self { main: tap(main, None), db: db.map(|db| tap(db, Some(main.power()))), interrupted }
    }

    pub(super) fn parts(&self) -> Parts {
        self.db.iter().cloned().fold(Parts::on(self.main.clone()), Parts::db_device)
    }

    /// The counters of the work that the latest cut fell in.
    pub(super) fn take_interrupted(&self) -> Vec<&'static str> {
        self.interrupted.take().into_iter().map(Into::into).collect()
    }
}
