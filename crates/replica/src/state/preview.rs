//! What a leader finds out about a change before it admits that. One that would be refused costs and
//! needs nothing. These calls block.

use std::ops::Range;

use bluestore::{Bytes, Condition, Transaction};

use super::blocks::old_data_needed;
use super::current::State;
use super::names::STATE;
use super::translate::{Rules, translate};
use super::usage::Relatives;
use super::{incarnations, weigh};
use crate::model::{BLOCK, Change, Place, Window};

impl State {
    fn translated(&self, change: &Change) -> Option<Transaction> {
        translate(self.view(), &Default::default(), Rules::of(change), &change.request, 0).ok()
    }

    /// How much metadata its clones would copy now.
    pub(crate) fn weigh_clones(&self, change: &Change) -> u64 {
        let weigh = |stored| weigh::clones(self.view(), Rules::of(change), &stored).ok();
        self.translated(change).and_then(weigh).unwrap_or(0)
    }

    #[cfg(test)]
    pub(crate) fn weigh_earlier_clones(&self, request: &bluestore::WriteRequest) -> u64 {
        let stored = translate(self.view(), &Default::default(), Rules::Earlier, request, 0);
        stored.and_then(|it| weigh::clones(self.view(), Rules::Earlier, &it)).unwrap_or(0)
    }

    /// The most that it adds to what its collection uses.
    pub(crate) fn growth(
        &self,
        change: &Change,
        relatives: Relatives<'_>,
    ) -> bluestore::Result<u64> {
        let Some(stored) = self.translated(change) else { return Ok(0) };
        Ok(self.view().growth(&stored, relatives)? + self.weigh_clones(change))
    }

    /// The windows with bad blocks that it may build on.
    pub(crate) fn damage_under(&self, change: &Change) -> bluestore::Result<Vec<Place>> {
        let needed = self.translated(change).map(|stored| old_data_needed(&stored));
        let mut found = Vec::new();
        for (object, range) in needed.into_iter().flatten() {
            found.extend(self.damage_in(&object, range)?);
        }
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// The windows with bad blocks in this range of an object.
    pub(crate) fn damage_in(
        &self,
        object: &Bytes,
        range: Range<u64>,
    ) -> bluestore::Result<Vec<Place>> {
        let mut found = Vec::new();
        for start in (range.start - range.start % BLOCK..range.end).step_by(1 << 20) {
            let end = range.end.min(start.saturating_add(1 << 20));
            let window = self.damage().read(self.view(), object, start..end)?;
            if window.data.is_empty() {
                break;
            }
            let place =
                |block| Place { object: object.clone(), offset: Window::around(block).start };
            found.extend(window.bad.into_iter().map(place));
        }
        found.dedup();
        Ok(found)
    }

    /// The bad block that it would fail at. The store tries it, with a last step that cannot succeed.
    pub(crate) fn bad_block_in_the_way(&self, change: &Change) -> Option<bluestore::Error> {
        let mut trial = incarnations::follow(self.view(), &self.translated(change)?).ok()?;
        let outcome =
            self.store().submit(self.view().state, trial.require(STATE, Condition::Absent));
        outcome.err().filter(bluestore::Error::is_bad_block)
    }
}
