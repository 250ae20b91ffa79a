//! The kv_apply thread gives journalled groups to the key-value store, after they are acknowledged.
//!
//! It then holds each group until a durable record vouches for the group's own. Until then replay
//! would check the group's direct writes, so nothing may overwrite, discard or reuse them, and
//! only kv_finalize would.

use std::collections::VecDeque;

use crate::Result;
use crate::commit::journal::{Journal, RecordSeq};
use crate::shared::Shared;

pub(crate) fn run(shared: &Shared, journal: &Journal) -> Result<()> {
    let mut held = VecDeque::new();
    let (mut applied, mut vouched) = (RecordSeq::default(), RecordSeq::default());
    loop {
        let mut groups = journal.backlog.take(shared)?;
        if let Some(last) = groups.iter().rev().find_map(|group| group.record) {
            let batches: Vec<_> =
                groups.iter_mut().map(|group| std::mem::take(&mut group.batch)).collect();
            journal.apply(&*shared.kv, shared.kv.router().fold(&batches)?, last)?;
        }
        for mut group in groups {
            group.txcs.iter_mut().for_each(|txc| txc.mark_applied(shared));
            applied = group.record.map_or(applied, |record| record.seq);
            vouched = vouched.max(group.vouches);
            let needs = if group.txcs.is_empty() { RecordSeq::default() } else { applied };
            held.push_back((needs, group));
        }
        while let Some((_, group)) = held.pop_front_if(|(needs, _)| *needs <= vouched) {
            group.finalize();
        }
    }
}
