//! Bounds what the clones of a transaction copy, by a measure that all replicas agree on.
//!
//! A clone copies its source's attributes and omap. The store limits that too, but counts extent maps
//! with it, whose size depends on where a replica has put the data.
//!
//! The measure decides which entries of a log are refused, so it can never change. It counts an
//! object's version as an attribute.

use std::collections::HashMap;

use bluestore::{Bytes, Condition, Operation, Stat, Transaction};

use super::names::{COLLECTIONS, OLD_VERSION};
use super::refusal::ApplyError;
use super::translate::Rules;
use super::view::View;
use crate::model::encode;
use crate::model::limits::{MAX_CLONED_METADATA, at_most, cloned_ranges, encoded_size};

/// Under the earlier rules a clone copied the extent map, which is smaller than its data by more than this factor.
const DATA_PER_MAP_BYTE: u64 = 128;

/// It did so in steps of this size, unless the transaction had changed the object.
const LARGEST_STEP: u64 = 1 << 30;

/// Now it copies at most one shard of the map, or the inline data.
const SHARED_MAP: u64 = 4096;

const ROW_OVERHEAD: u64 = 64;

/// Refuses a transaction whose clones copy too much.
pub(super) fn clones(
    view: View<'_>,
    rules: Rules<'_>,
    transaction: &Transaction,
) -> Result<u64, ApplyError> {
    if !transaction.operations().any(|it| matches!(it, Operation::CloneObject { .. })) {
        return Ok(0);
    }
    // The most that the transaction itself adds to any object.
    let added = encoded_size(&with_version_attributes(transaction))
        + cloned_ranges(transaction) / DATA_PER_MAP_BYTE;
    // For each name that it has changed so far, the stored object whose content that may have.
    let (mut origins, mut total) = (HashMap::<Bytes, Bytes>::new(), 0);
    for mut operation in transaction.operations() {
        match &operation {
            Operation::Rename { name, target } | Operation::CloneObject { name, target } => {
                let (origin, is_changed) =
                    (origins.get(name).unwrap_or(name), origins.contains_key(name));
                if matches!(operation, Operation::CloneObject { .. }) {
                    total += weight(view, rules, origin, is_changed)?
                        + if is_changed { added } else { 0 };
                    at_most(MAX_CLONED_METADATA, total, "bytes of metadata to clone")?;
                }
                origins.insert(target.clone(), origin.clone());
            }
            Operation::Remove { .. } | Operation::Require { .. } => {}
            _ => {
                // The target, if it has one.
                if let Some(name) = operation.names_mut().into_iter().flatten().last() {
                    origins.entry(name.clone()).or_insert(name.clone());
                }
            }
        }
    }
    Ok(total)
}

fn with_version_attributes(transaction: &Transaction) -> Transaction {
    let (mut spelled, mut version) = (Transaction::new(), Vec::new());
    for mut operation in transaction.operations() {
        let changed = operation.names_mut().into_iter().flatten().last().cloned();
        match &mut operation {
            Operation::AssignVersion { number } => {
                version = encode(number);
                continue;
            }
            Operation::Require { condition, .. } => {
                if let Condition::Unchanged(old) = *condition {
                    *condition = Condition::attribute(
                        OLD_VERSION,
                        old.assigned().map(|it| encode(&it).into()),
                    );
                }
            }
            Operation::Remove { .. } => {}
            other => {
                let name = changed.filter(|name| name != COLLECTIONS);
                if let Operation::Zero { name, .. } = other {
                    spelled.touch(name);
                }
                name.iter()
                    .for_each(|name| _ = spelled.attr_set(name, OLD_VERSION, version.clone()));
            }
        }
        spelled.push(operation);
    }
    spelled
}

fn weight(
    view: View<'_>,
    rules: Rules<'_>,
    object: &[u8],
    is_changed: bool,
) -> bluestore::Result<u64> {
    let View { store, state } = view;
    if !store.exists(state, object)? {
        return Ok(0);
    }
    let Stat { size, version, .. } = store.stat(state, object)?;
    let map = match rules {
        Rules::Earlier if is_changed => size / DATA_PER_MAP_BYTE,
        Rules::Earlier => size.min(LARGEST_STEP) / DATA_PER_MAP_BYTE,
        Rules::Within(_) => SHARED_MAP,
    };
    let version_row = |index| (OLD_VERSION.len() + encode(&index).len()) as u64 + ROW_OVERHEAD;
    Ok(map
        + version.assigned().map_or(0, version_row)
        + view.size_of_tables(object, ROW_OVERHEAD)?)
}
