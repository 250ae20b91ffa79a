//! Telling which of two states of a store is the later.

use serde::{Deserialize, Serialize};

use super::Store;
use crate::Result;
use crate::format::keys::Id;

/// A point in the history of one store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Moment {
    /// The store's UUID, or the cluster's id.
    pub store: String,
    /// It never falls, and rises with each [version](Store::version) that the store chooses.
    pub count: u64,
}

impl Store {
    pub(crate) fn first_unused_id(&self) -> Result<Id> {
        self.shared.ids.first_unused()
    }

    pub(crate) fn moment(&self, first_unused: Id) -> Moment {
        Moment { store: self.label().uuid.clone(), count: first_unused.0.get() }
    }
}
