//! Applied groups that no durable record confirms yet.
//!
//! Replay would check such a group's direct writes, so nothing may overwrite, discard or reuse
//! them. Only the later stages would, so the group waits here.

use std::collections::VecDeque;

use crate::commit::cursor::RecordSeq;
use crate::commit::group::Group;

#[derive(Default)]
pub(super) struct Unconfirmed {
    /// Each with the record that must be confirmed.
    groups: VecDeque<(RecordSeq, Group)>,
    applied: RecordSeq,
    confirmed: RecordSeq,
}

impl Unconfirmed {
    pub(super) fn push(&mut self, group: Group) {
        self.applied = group.record().map_or(self.applied, |record| record.seq);
        self.confirmed = self.confirmed.max(group.confirms());
        let needs = if group.txcs().is_empty() { RecordSeq::default() } else { self.applied };
        self.groups.push_back((needs, group));
    }

    /// The oldest group, if it is confirmed.
    pub(super) fn pop(&mut self) -> Option<Group> {
        self.groups.pop_front_if(|(needs, _)| *needs <= self.confirmed).map(|(_, group)| group)
    }
}
