//! The receiving end of a refill: what each [part](crate::model::Part) does to a torn state. These
//! calls block.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bluestore::{Bytes, Operation, Transaction, Version};

use super::blocks::{overwrite, rebuilding};
use super::current::State;
use crate::model::limits::encoded_size;
use crate::model::{BLOCK, Comparison, Room, SnapshotId, Use, Window};

const REMOVALS_AT_A_TIME: usize = 1024;

/// Space that has been freed can take a moment to come back.
const WAITS_FOR_ROOM: u32 = 30;
const WAIT: Duration = Duration::from_millis(100);

pub(super) enum RebuildError {
    /// An object is not as its basis says.
    Differs,
    NoRoom,
    Failed(bluestore::Error),
}

impl From<bluestore::Error> for RebuildError {
    fn from(error: bluestore::Error) -> Self {
        if error.is_no_space() { Self::NoRoom } else { Self::Failed(error) }
    }
}

/// A [`Comparison`]'s blocks, as runs.
#[derive(Default)]
pub(super) struct Compared {
    same: Vec<Range<u64>>,
    pub(super) wanted: Vec<Range<u64>>,
}

impl State {
    /// Removes each object from `first` on that is not among `names`, up to the last of those or to
    /// the end, and checks that the kept ones are there.
    pub(super) fn keep_only(
        &self,
        first: &[u8],
        names: Vec<(Bytes, Option<Version>)>,
        is_last: bool,
    ) -> Result<(), RebuildError> {
        let (view, names) = (self.view(), BTreeMap::from_iter(names));
        let last = names.last_key_value().map(|(name, _)| name).filter(|_| !is_last);
        let mut removal = Transaction::new();
        for name in view.contents(first) {
            match name? {
                name if last.is_some_and(|last| name > last) => break,
                name if names.contains_key(&name) => {}
                name => _ = removal.remove(name),
            }
            if removal.operations().len() >= REMOVALS_AT_A_TIME {
                self.store().commit(view.state, &std::mem::take(&mut removal))?;
            }
        }
        self.store().commit(view.state, &removal)?;
        for (name, version) in &names {
            if version.is_some() && *version != Some(view.store.version(view.state, name)?) {
                return Err(RebuildError::Differs);
            }
        }
        Ok(())
    }

    pub(super) fn rebuild(&self, change: &Transaction) -> Result<(), RebuildError> {
        let (bytes, mut waits) = (encoded_size(change), 0);
        while Room::of(self.store())?.left_for(Use::Copy) < bytes {
            waits += 1;
            if waits > WAITS_FOR_ROOM {
                return Err(RebuildError::NoRoom);
            }
            std::thread::sleep(WAIT);
        }
        // Waiting for each part also keeps a refill from crowding out the logs' commits.
        self.store().commit(self.view().state, change)?;
        for operation in change.operations() {
            if let Operation::MarkLost { name, offset, .. } = operation {
                self.damage().suspect(&name, offset..offset + 1);
            }
        }
        Ok(())
    }

    pub(super) fn compare(
        &self,
        snapshot: SnapshotId,
        all: &Comparison,
    ) -> Result<Compared, RebuildError> {
        let (view, mut compared) = (self.view(), Compared::default());
        for run in all.blocks.chunk_by(|(a, _), (b, _)| a + BLOCK == *b) {
            let range = run[0].0..all.size.min(run[run.len() - 1].0 + BLOCK);
            let (old, mut stored) =
                (view.window(&all.old, range.clone())?, rangemap::RangeSet::new());
            view.each_extent(&all.old, range, |extent| {
                stored.insert(extent);
                Ok::<_, RebuildError>(())
            })?;
            for &(offset, hash) in run {
                let own = old.block(offset).filter(|_| stored.contains(&offset));
                let is_same = own.is_some_and(|own| Some(Comparison::hash(snapshot, &own)) == hash);
                let runs = if is_same { &mut compared.same } else { &mut compared.wanted };
                let end = all.size.min(offset + BLOCK);
                match runs.last_mut() {
                    Some(last) if last.end == offset => last.end = end,
                    _ => runs.push(offset..end),
                }
            }
        }
        Ok(compared)
    }

    /// `fetched` has the blocks that were wanted.
    pub(super) fn merge(
        &self,
        Comparison { object, size, version, old, blocks }: Comparison,
        compared: Compared,
        fetched: Vec<Window>,
    ) -> Result<(), RebuildError> {
        let mut change = rebuilding(version);
        if let Some(&(last, _)) = blocks.last().filter(|_| old != object) {
            for Range { start, end } in compared.same {
                change.clone_range(&old, start, end - start, &object, start);
            }
            // So there is no need for room for both.
            let first = blocks[0].0;
            change.zero(&old, first, last + BLOCK - first);
        } else if fetched.is_empty() {
            return Ok(());
        }
        fetched.into_iter().for_each(|window| overwrite(&mut change, &object, size, window));
        self.rebuild(&change)
    }
}
