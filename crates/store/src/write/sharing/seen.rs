//! The accounts and families of one transaction.

use std::collections::BTreeMap;

use crate::format::accounts::{Account, Family};
use crate::format::keys::{AccountId, CollectionId, FamilyId};

/// Those that the transaction has looked at.
#[derive(Default)]
pub(super) struct Accounts {
    pub(super) accounts: BTreeMap<AccountId, Versions>,
    pub(super) families: BTreeMap<FamilyId, Family>,
    /// Where the objects of a collection have moved to. What it can no longer pay for follows them.
    pub(super) moves: BTreeMap<(FamilyId, CollectionId), CollectionId>,
}

#[derive(Clone, Copy)]
pub(super) struct Versions {
    pub(super) before: Option<Account>,
    pub(super) now: Option<Account>,
}
