//! The kv_finalize threads move transactions on: after their direct writes, and from their commit
//! to their end. Each serves some of the sequencers, and owns their last two queues.

use bluestore_sync::channel::Receiver;

use crate::deferred::DeferredQueue;
use crate::error::Result;
use crate::events::Event;
use crate::pipeline::Pipeline;
use crate::release::ReleaseQueue;

pub(crate) fn run(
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
