//! Does a transaction's operations, on nothing but its [`Staged`] changes.
//!
//! Calls run one way, from whole operations down to single units:
//!
//! ```text
//! apply -> clone -> object -> inline -> extents -> data -> compress -> units
//!                         \-> table
//! ```
//!
//! The first three turn to `steps` when an object is large.

mod apply;
mod clone;
mod compress;
mod data;
mod extents;
mod inline;
mod object;
mod require;
mod steps;
mod table;
mod units;

use std::cell::Cell;
use std::sync::Arc;

use super::company::Caller;
use super::op::Op;
use super::policy::WritePolicy;
use super::staged::Staged;
use crate::collection::{Collection, Snapshots};
use crate::counters::Counter;
use crate::format::layout::Layout;
use crate::format::records::CollectionRecord;
use crate::ids::Ids;
use crate::read::Lookup;
use crate::{ErrorKind, Limit, Result};

/// Who writes, and who looks on.
#[derive(Clone, Copy)]
pub(super) struct Context<'b> {
    pub(super) collection: &'b Arc<Collection>,
    pub(super) snapshots: &'b Snapshots,
    pub(super) caller: Caller,
}

/// A transaction being prepared.
pub(super) struct Stage<'a, 'b> {
    /// The collection without this transaction.
    below: Lookup<'b>,
    ids: &'a Ids,
    policy: WritePolicy,
    context: Context<'b>,
    staged: Staged<'a>,
    /// The operations' size, and what its clones have copied.
    size: Cell<u64>,
    /// The operations before and after the one that is being done.
    earlier: &'b [Op],
    later: &'b [Op],
}

impl<'a, 'b> Stage<'a, 'b> {
    pub(super) fn new(
        below: Lookup<'b>,
        ids: &'a Ids,
        policy: WritePolicy,
        context: Context<'b>,
        staged: Staged<'a>,
        size: u64,
    ) -> Self {
        Self {
            below,
            ids,
            policy,
            context,
            staged,
            size: Cell::new(size),
            earlier: &[],
            later: &[],
        }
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

    /// Counts what a clone must copy against the transaction's limit, before it is held in memory.
    fn spend(&self, bytes: u64) -> Result<()> {
        self.size.update(|size| size + bytes);
        Limit::Transaction.check(self.size.get())
    }
}
