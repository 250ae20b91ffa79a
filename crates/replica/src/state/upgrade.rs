//! Upgrades a state that keeps its objects' versions in attributes.

use std::io;

use bluestore::{Query, Store, Transaction};

use super::names::{OLD_VERSION, STATE};
use crate::model::decode;

/// Gives each object the version that its attribute has, in place of the attribute. [`STATE`] is
/// assigned one last, so after a crash the next start goes on.
pub(super) fn move_versions(store: &Store, state: &str) -> io::Result<()> {
    if store.version(state, STATE)?.assigned().is_some() {
        return Ok(());
    }
    for name in Query::all().items(|query| store.list(state, query)) {
        let (name, mut change) = (name?, Transaction::new());
        if let Some(index) = store.attr_get(state, &name, OLD_VERSION)? {
            change.assign_version(decode(&index)?).attr_remove(name, OLD_VERSION);
            drop(store.submit_lazily(state, &change)?);
        }
    }
    Ok(store.commit(state, Transaction::new().assign_version(0).touch(STATE))?)
}
