//! The kv_sync threads commit groups.
//!
//! A commit has two stages, write and sync, and each holds one group at a time. Writing goes on
//! during a sync, and all that it writes joins into one group for the next. So a slow sync
//! makes the next group larger, not the line of groups longer.

use crate::Result;
use crate::commit::{Group, Turn};
use crate::metrics::Counter;
use crate::shared::Shared;
use crate::state::Txc;

/// One for each stage.
pub(crate) const THREADS: usize = 2;

pub(crate) fn run(shared: &Shared) -> Result<()> {
    while let Some(turn) = shared.queue.take(|| shared.is_hurrying()) {
        lead(shared, turn);
    }
    Ok(())
}

/// Takes a group as far as it can go now. A failure poisons the engine before the stage is left,
/// so no later group gets past it.
pub(crate) fn lead(shared: &Shared, turn: Turn) {
    let to_sync = match turn {
        Turn::Write(group) => shared.queue.end_write(write(shared, group).ok()),
        Turn::Sync(group) => Some(group),
    };
    if let Some(group) = to_sync {
        let stable = sync(shared, group).unwrap_or_default();
        shared.queue.end_sync(stable, shared.log.wants_seal(), || shared.is_hurrying());
    }
}

fn write(shared: &Shared, mut group: Group) -> Result<Group> {
    shared.guard("kv_sync", || {
        shared.check()?;
        group.fold(shared)?;
        shared.log.write(shared, &mut group)?;
        group.txcs.iter_mut().for_each(|txc| txc.advance(shared));
        Ok(group)
    })
}

/// Returns the transactions whose deferred writes this has flushed.
fn sync(shared: &Shared, mut group: Group) -> Result<Vec<Txc>> {
    shared.guard("kv_sync", || {
        shared.check()?;
        shared.log.sync(shared, &mut group)?;
        shared.recorder.add(Counter::GroupsJoined, group.joined);
        if !group.txcs.is_empty() {
            shared.recorder.record_group(group.txcs.len(), group.formed.elapsed());
        }
        group.txcs.iter_mut().for_each(|txc| txc.advance(shared));
        let stable = std::mem::take(&mut group.unflushed);
        shared.log.hand_over(shared, group);
        Ok(stable)
    })
}
