//! Keeps the [accounts](crate::format::accounts) in step with the objects.
//!
//! They only say who pays. So one that is missing or damaged fails nothing, and a repair restores it.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::seen::{Accounts, Versions};
use super::{Sharing, unless_damaged};
use crate::Result;
use crate::format::accounts::{Account, Family};
use crate::format::codec;
use crate::format::keys::{AccountId, CollectionId, FamilyId, Key};
use crate::format::records::Onode;
use crate::format::usage::Footprint;
use crate::space::Charges;

impl Sharing<'_> {
    fn record<T: DeserializeOwned>(&mut self, key: &Key) -> Result<Option<T>> {
        Ok(unless_damaged(self.claim.read(key))?.flatten().and_then(|row| codec::decode(&row)))
    }

    fn account(&mut self, id: AccountId) -> Result<Option<&mut Account>> {
        if !self.accounts.accounts.contains_key(&id) {
            let before = self.record(&Key::account(id))?;
            self.accounts.accounts.insert(id, Versions { before, now: before });
        }
        Ok(self.accounts.accounts.get_mut(&id).and_then(|versions| versions.now.as_mut()))
    }

    fn family(&mut self, id: FamilyId) -> Result<&mut Family> {
        if !self.accounts.families.contains_key(&id) {
            let family = self.record(&Key::family(id))?.unwrap_or_default();
            self.accounts.families.insert(id, family);
        }
        Ok(self.accounts.families.entry(id).or_default())
    }

    pub(in crate::write) fn add_bytes(&mut self, id: AccountId, bytes: i64) -> Result<()> {
        if let Some(account) = self.account(id)? {
            account.bytes = account.bytes.saturating_add_signed(bytes);
        }
        Ok(())
    }

    /// The object's account. If it has none, it joins the family of `relative`, or founds one.
    pub(in crate::write) fn enrol(
        &mut self,
        onode: &mut Onode,
        home: CollectionId,
        relative: Option<AccountId>,
    ) -> Result<AccountId> {
        let account = onode.account().map_or_else(|| self.join(relative, home), Ok)?;
        onode.join(account);
        Ok(account)
    }

    /// Counts one more object in the account that the family of `relative` has in `home`.
    fn join(&mut self, relative: Option<AccountId>, home: CollectionId) -> Result<AccountId> {
        let known = relative.map(|id| Ok::<_, crate::Error>(self.account(id)?.copied()));
        let (family, existing) = match known.transpose()?.flatten() {
            Some(it) if it.objects > 0 && it.payer == Some(home) => (it.family, relative),
            Some(Account { family, .. }) => {
                let mut accounts = self.family(family)?.0.iter();
                (family, accounts.find(|(_, its)| **its == Some(home)).map(|(&id, _)| id))
            }
            None => {
                let family = FamilyId(self.shared.ids.next()?);
                self.accounts.families.insert(family, Family::default());
                (family, None)
            }
        };
        if let Some(id) = existing
            && let Some(account) = self.account(id)?
        {
            account.objects += 1;
            return Ok(id);
        }
        let id = AccountId(self.shared.ids.next()?);
        let now = Some(Account { family, payer: Some(home), objects: 1, bytes: 0 });
        self.accounts.accounts.insert(id, Versions { before: None, now });
        self.family(family)?.0.insert(id, Some(home));
        Ok(id)
    }

    pub(in crate::write) fn leave(&mut self, id: AccountId) -> Result<()> {
        if let Some(account) = self.account(id)? {
            account.objects = account.objects.saturating_sub(1);
        }
        Ok(())
    }

    /// For an object that moves to another collection.
    pub(in crate::write) fn rehome(&mut self, onode: &mut Onode, home: CollectionId) -> Result<()> {
        let Some(old) = onode.account() else { return Ok(()) };
        onode.join(self.join(Some(old), home)?);
        if let Some(&mut Account { family, payer: Some(from), .. }) = self.account(old)? {
            self.accounts.moves.insert((family, from), home);
        }
        self.leave(old)
    }

    /// Makes one family of those of two accounts.
    pub(in crate::write) fn relate(&mut self, ids: [AccountId; 2]) -> Result<()> {
        let mut families = BTreeSet::new();
        for id in ids {
            if let Some(&mut Account { family, .. }) = self.account(id)? {
                families.insert((self.family(family)?.0.len(), family));
            }
        }
        let (Some((_, smaller)), Some((_, larger))) = (families.pop_first(), families.pop_first())
        else {
            return Ok(());
        };
        for (id, home) in std::mem::take(self.family(smaller)?).0 {
            self.account(id)?.into_iter().for_each(|account| account.family = larger);
            self.family(larger)?.0.insert(id, home);
        }
        Ok(())
    }

    /// Closes the accounts that are empty, finds payers for those without objects, and charges all.
    pub(super) fn settle_accounts(&mut self, charges: &mut Charges) -> Result<()> {
        let mut bereft = BTreeSet::new();
        for (id, Versions { before, now }) in self.accounts.accounts.clone() {
            let Some(account) = now.filter(|account| account.objects == 0) else { continue };
            if before.is_none_or(|before| before.objects > 0) {
                self.family(account.family)?.0.insert(id, None);
                bereft.insert(account.family);
            }
            if account.bytes == 0 {
                self.family(account.family)?.0.remove(&id);
                self.accounts.accounts.insert(id, Versions { before, now: None });
            }
        }
        let moves = std::mem::take(&mut self.accounts.moves);
        for name in bereft {
            let family = self.family(name)?.clone();
            let heir = |payer: Option<CollectionId>| {
                let moved_to = payer.and_then(|payer| moves.get(&(name, payer)).copied());
                family.heir(payer.into_iter().chain(moved_to))
            };
            for (&id, _) in family.0.iter().filter(|(_, home)| home.is_none()) {
                self.account(id)?.into_iter().for_each(|it| it.payer = heir(it.payer));
            }
        }

        let Accounts { accounts, families, .. } = std::mem::take(&mut self.accounts);
        for (id, Versions { before, now }) in
            accounts.into_iter().filter(|(_, it)| it.before != it.now)
        {
            let charge = |account: Account| {
                Some((
                    account.payer?,
                    Footprint { allocated: account.bytes as i64, ..Default::default() },
                ))
            };
            before.and_then(charge).into_iter().for_each(|(payer, it)| charges.subtract(payer, it));
            now.and_then(charge).into_iter().for_each(|(payer, it)| charges.add(payer, it));
            self.claim.set(Key::account(id), now.as_ref().map(codec::encode));
        }
        for (id, family) in families {
            self.claim.set(Key::family(id), (!family.0.is_empty()).then(|| codec::encode(&family)));
        }
        Ok(())
    }
}
