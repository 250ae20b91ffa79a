//! Tells an object from the others that have had its name, in the same way on all replicas.
//!
//! A store's own incarnations will not do, since each replica has others. So an object gets one when
//! it is first asked for: the index of a [`Command::Identify`](crate::model::Command::Identify).
//! [`INCARNATIONS`] has it under the object's name, and later changes move or remove that row with
//! the object. Other objects have no row, so it does not matter which release has made them.

use std::collections::BTreeMap;

use bluestore::{Bytes, Condition, Incarnation, Operation, Result, Transaction};

use super::names::INCARNATIONS;
use super::view::View;
use crate::model::{LogIndex, encode};

/// Adds to `stored` what gives the object the incarnation `index`, if it exists and has none.
pub(super) fn assign(
    view: View<'_>,
    object: &[u8],
    index: LogIndex,
    stored: &mut Transaction,
) -> Result<()> {
    if view.store.exists(view.state, object)? && view.incarnation(object)?.is_none() {
        stored.touch(INCARNATIONS).omap_set(INCARNATIONS, object, encode(&index));
    }
    Ok(())
}

/// Makes a change keep the rows up to date, and takes out each required incarnation that holds.
/// The store refuses any other, since none of its objects has a caller's incarnation.
pub(super) fn follow(view: View<'_>, change: &Transaction) -> Result<Transaction> {
    let (mut rows, mut stored) = (Rows { view, changed: BTreeMap::new() }, Transaction::new());
    for operation in change.operations() {
        match &operation {
            Operation::Require { name, condition: Condition::Incarnation(required) }
                if rows.get(name)?.map(Incarnation::from_caller) == Some(*required) =>
            {
                continue;
            }
            Operation::Remove { name } => _ = rows.take(name)?,
            Operation::CloneObject { name, target } if name != target => _ = rows.take(target)?,
            Operation::Rename { name, target } => {
                if let Some(index) = rows.take(name)? {
                    rows.changed.insert(target.clone(), Some(index));
                }
            }
            _ => {}
        }
        stored.push(operation);
    }
    for (object, row) in rows.changed {
        match row {
            Some(index) => stored.omap_set(INCARNATIONS, object, encode(&index)),
            None => stored.omap_remove(INCARNATIONS, object),
        };
    }
    Ok(stored)
}

/// The rows, as a change's operations so far have left them.
struct Rows<'a> {
    view: View<'a>,
    changed: BTreeMap<Bytes, Option<LogIndex>>,
}

impl Rows<'_> {
    fn get(&self, object: &Bytes) -> Result<Option<LogIndex>> {
        self.changed.get(object).map_or_else(|| self.view.incarnation(object), |row| Ok(*row))
    }

    fn take(&mut self, object: &Bytes) -> Result<Option<LogIndex>> {
        let row = self.get(object)?;
        if row.is_some() {
            self.changed.insert(object.clone(), None);
        }
        Ok(row)
    }
}
