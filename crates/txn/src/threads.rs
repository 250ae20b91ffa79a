//! The loops of the engine's threads. A loop waits, calls a stage, and passes on what that returns.
//! It ends when the engine stops.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bluestore_sync::channel::Receiver;

use crate::deferred::DeferredQueue;
use crate::error::Result;
use crate::events::Event;
use crate::pipeline::Pipeline;
use crate::release::ReleaseQueue;
use crate::sequencer::Callbacks;

/// One can write a group while the other syncs the group before.
pub(crate) const KV_SYNC_THREADS: usize = 2;

/// Commits groups.
pub(crate) fn kv_sync(pipeline: &Pipeline) -> Result<()> {
    while pipeline.lead_next() {}
    Ok(())
}

/// Moves transactions on: after their direct writes, and from their commit to their end. Each such
/// thread serves some of the sequencers, and owns their last two queues.
pub(crate) fn kv_finalize(
    pipeline: &Pipeline,
    events: Receiver<Event>,
    mut deferred: DeferredQueue,
    mut release: ReleaseQueue,
) -> Result<()> {
    let mut deadline = None;
    loop {
        let first = match deadline {
            Some(deadline) => events.recv_deadline(deadline).ok(),
            None => events.recv().ok(),
        };
        // Counted before the check, so that a stop which the check misses still has its `Wake` left.
        let waiting = events.len();
        pipeline.check()?;
        for event in first.into_iter().chain(events.try_iter().take(waiting)) {
            pipeline.handle(event, &mut deferred, &mut release)?;
        }
        deadline = pipeline.start_deferred(&mut deferred);
        pipeline.release_ready(&mut release)?;
    }
}

/// Runs commit callbacks, the only user code that may take its time.
pub(crate) fn finisher(callbacks: Callbacks) {
    while let Ok((callback, outcome)) = callbacks.recv() {
        // A callback's panic is its own affair: the panic hook has reported it.
        drop(catch_unwind(AssertUnwindSafe(|| callback(outcome))));
    }
}
