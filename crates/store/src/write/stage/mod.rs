//! Does a transaction's operations, on nothing but its [`Staged`] changes.
//!
//! Calls run one way, from whole operations down to single units:
//!
//! ```text
//! apply -> clone -> object -> inline -> extents -> data -> compress -> units
//!                         \-> table         \-> map, release
//! ```
//!
//! `apply` turns to `steps` for a long cut. `lost` has what is done about blocks that cannot be read.

mod apply;
mod clone;
mod compress;
mod data;
mod evacuate;
mod extents;
mod inline;
mod lost;
mod map;
mod object;
mod release;
mod require;
mod rewrite;
mod steps;
mod table;
mod units;

use std::cell::Cell;

pub(super) use self::evacuate::{Homes, MapRow};
use super::op::Op;
use super::sharing::Sharing;
use super::staged::Staged;
use super::writer::Writer;
use crate::collection::{Claim, InFlight};
use crate::counters::Counter;
use crate::format::keys::Id;
use crate::format::layout::Layout;
use crate::format::records::CollectionRecord;
use crate::read::Lookup;
use crate::shared::Shared;
use crate::space::Reservation;
use crate::{ErrorKind, Limit, Result};

/// A transaction being prepared.
pub(super) struct Stage<'a, 'b> {
    writer: Writer<'a>,
    /// The collection without this transaction.
    below: Lookup<'b>,
    staged: Staged<'a>,
    /// The operations' size, and what it has copied or marked as lost.
    size: Cell<u64>,
    /// The operations after the one that is being done.
    later: &'b [Op],
    tolerates_damage: bool,
}

impl<'a: 'b, 'b> Stage<'a, 'b> {
    /// The caller holds the writer's lock.
    pub(super) fn new(
        writer: Writer<'a>,
        claim: Claim<'a>,
        in_flight: &'b InFlight,
        size: u64,
    ) -> Result<Self> {
        let Shared { storage, space, engine, .. } = writer.shared;
        engine.check()?;
        let seq = writer.collection.sequencer().submitted().next();
        let reservation = Reservation::new(space, engine, storage.counters());
        let mut staged =
            Staged::new(seq, in_flight.record(), reservation, Sharing::new(writer.shared, claim));
        staged.retag(|_| in_flight.data_tag());
        let below = writer.shared.lookup(in_flight);
        Ok(Self {
            writer,
            below,
            staged,
            size: Cell::new(size),
            later: &[],
            tolerates_damage: false,
        })
    }
}

impl<'b> Stage<'_, 'b> {
    fn new_id(&self) -> Result<Id> {
        self.writer.shared.ids.next()
    }

    /// The collection as the operations so far have left it.
    fn lookup(&self) -> Lookup<'_> {
        self.below.under(self.staged.changes())
    }

    fn collection(&self) -> Result<CollectionRecord> {
        Ok(self.staged.record().ok_or(ErrorKind::NoSuchCollection)?)
    }

    fn layout(&self) -> &'b Layout {
        self.below.layout()
    }

    fn count(&self, counter: Counter, amount: u64) {
        self.below.storage().counters().add(counter, amount);
    }

    /// Counts data that no operation carries against the transaction's limit, before it is held in memory.
    fn spend(&self, bytes: u64) -> Result<()> {
        self.size.update(|size| size + bytes);
        Limit::Transaction.check(self.size.get())
    }
}
