//! The kv_sync threads commit groups.
//!
//! A commit has two stages, write and sync, and each holds one group at a time. The leader of a
//! group enters the second before it leaves the first, so groups stay in order while the next one
//! is written during the sync of the last.

use std::time::Instant;

use crate::Result;
use crate::commit::Group;
use crate::shared::Shared;

/// One for each stage.
pub(crate) const THREADS: usize = 2;

pub(crate) fn run(shared: &Shared) -> Result<()> {
    while let Some(group) = shared.queue.take(|| shared.is_hurrying()) {
        lead(shared, group);
    }
    Ok(())
}

/// Commits a group taken from the queue. A failure poisons the engine before the stage is left,
/// so no later group gets past it.
pub(crate) fn lead(shared: &Shared, mut group: Group) {
    let started = Instant::now();
    let written = shared.guard("kv_sync", || {
        shared.check()?;
        group.fold(shared)?;
        shared.log.write(shared, &mut group)?;
        group.txcs.iter_mut().for_each(|txc| txc.advance(shared));
        Ok(())
    });

    let syncing = shared.queue.enter_sync_stage();
    let stable = written.and_then(|()| {
        shared.guard("kv_sync", || {
            shared.check()?;
            shared.log.sync(shared, &mut group)?;
            if !group.txcs.is_empty() {
                shared.recorder.record_group(group.txcs.len(), started.elapsed());
            }
            group.txcs.iter_mut().for_each(|txc| txc.advance(shared));
            let stable = std::mem::take(&mut group.unflushed);
            shared.log.hand_over(shared, group);
            Ok(stable)
        })
    });
    syncing.leave(stable.unwrap_or_default(), shared.log.wants_seal(), || shared.is_hurrying());
}
