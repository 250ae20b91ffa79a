//! The thread that frees the space of removed objects.

use std::sync::Arc;
use std::time::Duration;

use bluestore_sync::thread::{self, JoinHandle};

use crate::shared::Shared;
use crate::write::WritePolicy;
use crate::{Result, txn};

/// How long it waits for snapshots to end that would have to keep what it removes.
const PAUSE: Duration = Duration::from_millis(200);

/// Dropping it stops the thread after its present step, and waits for that.
pub(super) struct Collector {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Collector {
    pub(super) fn spawn(shared: &Arc<Shared>, policy: WritePolicy) -> Result<Self> {
        shared.garbage.set_closed(false);
        let its = shared.clone();
        let thread = thread::Builder::new().name("collector".into()).spawn(move || {
            let mut pause = Duration::ZERO;
            while its.garbage.wait(pause) {
                pause = if its.collect_gently(policy) { Duration::ZERO } else { PAUSE };
            }
        });
        let thread = Some(thread.map_err(|error| txn::Error::Start(error.into()))?);
        Ok(Self { shared: shared.clone(), thread })
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        self.shared.garbage.set_closed(true);
        // The panic hook has reported a panic, and the next mount goes on with the garbage.
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}
