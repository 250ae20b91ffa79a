//! Taking space for a transaction, and giving it back if the transaction fails.

use std::ops::Range;

use super::ledger::Space;
use super::metadata::Effort;
use crate::counters::{Counter, Counters};
use crate::format::layout::Layout;
use crate::ranges::{intersection, push_joined, total_len};
use crate::txn::Engine;
use crate::{ErrorKind, Result, Tag, allocator};

/// The space that a transaction being staged has taken. Dropping it gives the space back.
pub(crate) struct Reservation<'a> {
    space: &'a Space,
    /// Holds freed space until it is safe to reuse.
    engine: &'a Engine,
    counters: &'a Counters,
    extents: Vec<Range<u64>>,
}

impl<'a> Reservation<'a> {
    pub(crate) fn new(space: &'a Space, engine: &'a Engine, counters: &'a Counters) -> Self {
        Self { space, engine, counters, extents: Vec::new() }
    }

    /// Takes `len` bytes. The store is full only once no released space is still on its way back,
    /// and BlueFS has none to spare.
    pub(crate) fn take(&mut self, len: u64, tag: Tag) -> Result<Vec<Range<u64>>> {
        if len == 0 {
            return Ok(Vec::new());
        }
        let Self { space, engine, counters, .. } = *self;
        space.check_sound()?;
        let mut efforts = Effort::ALL.into_iter().filter(|_| space.metadata().is_some());
        loop {
            // In the order in which space moves: it leaves each count only once it is in the next.
            let on_its_way = space.unqueued_releases() + engine.releasing_bytes();
            match space.pool().take(len, tag, engine.groups()) {
                Ok(extents) => {
                    self.check(&extents, len)?;
                    extents
                        .iter()
                        .for_each(|extent| push_joined(&mut self.extents, extent.clone()));
                    space.back(&extents)?;
                    for extent in &extents {
                        if let zeros @ 1.. = space.zero_ahead(extent, engine.groups())? {
                            counters.add(Counter::ZeroedAheadBytes, zeros);
                        }
                    }
                    return Ok(extents);
                }
                Err(allocator::Error::NoSpace { free, .. }) => {
                    // An allocator that refuses what it has would otherwise keep us here for ever.
                    if on_its_way > 0 && free + on_its_way >= len {
                        counters.add(Counter::SpaceWaits, 1);
                        engine.drain()?;
                    } else if let Some(effort) = efforts.next() {
                        space.trim_metadata(effort, engine)?;
                    } else {
                        return Err(
                            ErrorKind::NoSpace { wanted: len, free: free + on_its_way }.into()
                        );
                    }
                }
                Err(other) => return Err(other.into()),
            }
        }
    }

    /// The allocator may be an experiment, and must not have us write over the label or the journal.
    fn check(&self, extents: &[Range<u64>], len: u64) -> Result<()> {
        let Layout { unit, data } = self.space.layout();
        let sound = |extent: &Range<u64>| {
            !extent.is_empty()
                && intersection(extent, data) == *extent
                && (extent.start | extent.end) & (unit - 1) == 0
        };
        if extents.iter().all(sound) && total_len(extents) == len {
            return Ok(());
        }
        let cause =
            format!("asked for {len} bytes within {data:?}, the allocator gave {extents:?}");
        Err(self.engine.poison(cause).into())
    }

    pub(crate) fn extents(&self) -> &[Range<u64>] {
        &self.extents
    }

    /// The transaction is going ahead: the space is its own.
    pub(crate) fn keep(mut self) {
        self.extents.clear();
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        for extent in self.extents.drain(..) {
            if let Err(error) = self.space.pool().give(&[extent]) {
                tracing::error!(%error, "the allocator refused its own extent; it is lost until the next mount");
            }
        }
    }
}
