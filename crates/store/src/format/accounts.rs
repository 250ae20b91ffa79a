//! The rows that say which collection pays for shared space.
//!
//! Objects that share space, or once did, are a *family*. Its objects in one collection have an
//! *account*, which pays for what they wrote and then shared. An account outlives its objects while
//! others use that space, and is then charged to a collection that has some of the family.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::keys::{AccountId, CollectionId, FamilyId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Account {
    pub(crate) family: FamilyId,
    /// `None` once the whole family is removed, while its space comes back.
    pub(crate) payer: Option<CollectionId>,
    pub(crate) objects: u64,
    pub(crate) bytes: u64,
}

/// A family's accounts, each with its collection if it has objects.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Family(pub(crate) BTreeMap<AccountId, Option<CollectionId>>);

impl Family {
    /// Who is to pay for an account without objects: the first of `preferred` that can, or else any.
    pub(crate) fn heir(
        &self,
        preferred: impl IntoIterator<Item = CollectionId>,
    ) -> Option<CollectionId> {
        let mut homes = self.0.values().copied().flatten();
        let can_pay = |collection: &CollectionId| homes.clone().any(|home| home == *collection);
        preferred.into_iter().find(can_pay).or_else(|| homes.next())
    }
}
