//! Works out what the [accounts](crate::format::accounts) must be, from who uses whose space.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Result;
use crate::format::accounts::{Account, Family};
use crate::format::codec;
use crate::format::keys::{AccountId, CollectionId, FamilyId, Key, ObjectId};
use crate::format::usage::Footprint;
use crate::kvstore::KvStore;

#[derive(Default)]
pub(super) struct Payers {
    accounts: BTreeMap<AccountId, Tally>,
    /// Each leads to a lower one of its family, and in the end to the lowest.
    elders: BTreeMap<AccountId, AccountId>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    home: Option<CollectionId>,
    objects: u64,
    bytes: u64,
}

impl Payers {
    /// Counts an object in the account `wanted` if that can be its own, and otherwise in a new one.
    pub(super) fn enrol(
        &mut self,
        object: ObjectId,
        home: CollectionId,
        wanted: Option<AccountId>,
    ) -> AccountId {
        let is_local = |id: &AccountId| {
            self.accounts.get(id).and_then(|tally| tally.home).is_none_or(|its| its == home)
        };
        let id = wanted.filter(is_local).unwrap_or(AccountId(object.0));
        let tally = self.accounts.entry(id).or_default();
        (tally.home, tally.objects) = (Some(home), tally.objects + 1);
        id
    }

    pub(super) fn add_bytes(&mut self, account: AccountId, bytes: u64) {
        self.accounts.entry(account).or_default().bytes += bytes;
    }

    fn eldest(&mut self, id: AccountId) -> AccountId {
        let line = std::iter::successors(Some(id), |id| self.elders.get(id).copied());
        let eldest = line.last().unwrap_or(id);
        self.elders.entry(id).and_modify(|elder| *elder = eldest);
        eldest
    }

    /// Notes that the two must be of one family.
    pub(super) fn relate(&mut self, a: AccountId, b: AccountId) {
        let (a, b) = (self.eldest(a), self.eldest(b));
        if a != b {
            self.elders.insert(a.max(b), a.min(b));
        }
    }

    /// Adds each account's bytes to its payer, and returns the rows that there must be. What is
    /// stored stays wherever it is one of several right answers.
    pub(super) fn settle(
        mut self,
        kv: &dyn KvStore,
        footprints: &mut BTreeMap<CollectionId, Footprint>,
    ) -> Result<BTreeMap<Key, Bytes>> {
        let (mut all, mut by_family) = (Vec::new(), BTreeMap::new());
        for (id, tally) in std::mem::take(&mut self.accounts) {
            let key = Key::account(id);
            let stored =
                kv.get(key.prefix, &key.bytes)?.and_then(|row| codec::decode::<Account>(&row));
            stored.inspect(|stored| self.relate(id, *by_family.entry(stored.family).or_insert(id)));
            all.push((id, tally, stored));
        }
        let mut families: BTreeMap<_, (Option<FamilyId>, Family)> = BTreeMap::new();
        for &(id, tally, stored) in &all {
            let (name, family) = families.entry(self.eldest(id)).or_default();
            *name = name.or(stored.map(|stored| stored.family));
            family.0.insert(id, tally.home);
        }

        let mut rows = BTreeMap::new();
        for (id, Tally { home, objects, bytes }, stored) in all {
            let eldest = self.eldest(id);
            let (name, members) = &families[&eldest];
            let family = name.unwrap_or(FamilyId(eldest.0));
            let payer = home.or_else(|| members.heir(stored.and_then(|stored| stored.payer)));
            payer.inspect(|&payer| footprints.entry(payer).or_default().allocated += bytes as i64);
            rows.insert(
                Key::account(id),
                codec::encode(&Account { family, payer, objects, bytes }),
            );
            rows.entry(Key::family(family)).or_insert_with(|| codec::encode(members));
        }
        Ok(rows)
    }
}
