//! What a replica holds for a caller, for as long as the call's stream is open.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use parking_lot::Mutex;

use crate::model::SnapshotId;
use crate::state::StateSnapshot;
use crate::wire::CallError;

/// Each is owned by the stream of its call.
#[derive(Default)]
pub(super) struct Snapshots(Mutex<HashMap<SnapshotId, Weak<StateSnapshot>>>);

impl Snapshots {
    pub(super) fn add(&self, snapshot: &Arc<StateSnapshot>) {
        let mut all = self.0.lock();
        all.retain(|_, held| held.strong_count() > 0);
        all.insert(snapshot.id, Arc::downgrade(snapshot));
    }

    pub(super) fn get(&self, id: SnapshotId) -> Result<Arc<StateSnapshot>, CallError> {
        self.0
            .lock()
            .get(&id)
            .and_then(Weak::upgrade)
            .ok_or(CallError::lost("it has no such snapshot"))
    }
}

/// A stream of one reply, which then stays open and keeps `held` until the caller hangs up.
pub(super) fn holding<T: Send + 'static>(
    reply: T,
    held: impl Send + 'static,
) -> BoxStream<'static, Result<T, CallError>> {
    stream::iter([Ok(reply)]).chain(stream::pending()).inspect(move |_| _ = &held).boxed()
}
