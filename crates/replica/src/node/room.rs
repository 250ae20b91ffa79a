//! Keeps data that would not fit out of the log. Once an entry is there, a replica that cannot take
//! it must stop.

use bluestore::{Operation, Statfs};

use crate::error::{ErrorKind, Result};
use crate::model::{Change, limits};

/// A leader takes no data into the last eighth of its store. That is left for what is in flight,
/// and for the entries that remove things.
const RESERVED_SHARE: u64 = 8;

pub(super) fn check_room(space: &Statfs, change: &Change) -> Result<()> {
    let copied = change.transaction().map_or(0, limits::cloned_ranges);
    // In the log, and in the state.
    let wanted = 2 * limits::encoded_size(change) + copied;
    let left = space.free.saturating_sub(space.total / RESERVED_SHARE);
    if wanted <= left || !adds_data(change) {
        return Ok(());
    }
    Err(ErrorKind::NoSpace.because(format_args!(
        "the cluster is full: {wanted} bytes do not fit in the {left} that a node has left"
    )))
}

fn adds_data(change: &Change) -> bool {
    use Operation::*;
    let only_removes = |operation| {
        matches!(
            operation,
            Remove { .. }
                | Truncate { .. }
                | Zero { .. }
                | AttrRemove { .. }
                | AttrClear { .. }
                | OmapRemove { .. }
                | OmapRemoveRange { .. }
                | OmapClear { .. }
                | Require { .. }
                | RemoveCollection
        )
    };
    match change {
        Change::FinishUpload { .. } | Change::AbandonUpload { .. } => false,
        _ => !change.transaction().is_some_and(|it| it.operations().all(only_removes)),
    }
}
