//! The kv_apply thread gives journalled groups to the key-value store, after they are acknowledged.
//!
//! It then holds each group until a durable record vouches for the group's own. Until then replay
//! would check the group's direct writes, so nothing may overwrite, discard or reuse them, and
//! only kv_finalize would.

use std::collections::VecDeque;

use crossbeam::channel::Receiver;

use crate::Result;
use crate::commit::Group;
use crate::commit::journal::{Journal, RecordSeq};
use crate::shared::Shared;

/// `None` in `groups` says that the engine has stopped.
pub(crate) fn run(
    shared: &Shared,
    journal: &Journal,
    groups: Receiver<Option<Group>>,
) -> Result<()> {
    let mut held = VecDeque::new();
    let (mut applied, mut vouched) = (RecordSeq::default(), RecordSeq::default());
    while let Ok(Some(mut group)) = groups.recv() {
        shared.check()?;
        if let Some(record) = group.record {
            journal.apply(&*shared.kv, std::mem::take(&mut group.batch), record)?;
            applied = record.seq;
        }
        group.txcs.iter_mut().for_each(|txc| txc.mark_applied(shared));

        vouched = vouched.max(group.vouches);
        let needs = if group.txcs.is_empty() { RecordSeq::default() } else { applied };
        held.push_back((needs, group));
        while let Some((_, group)) = held.pop_front_if(|(needs, _)| *needs <= vouched) {
            group.finalize();
        }
    }
    Ok(())
}
