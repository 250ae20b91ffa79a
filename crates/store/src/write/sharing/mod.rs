//! A transaction's changes to what clones share: the users of units and of subtrees, and who pays.

mod accounts;
mod seen;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use self::seen::Accounts;
use crate::collection::Claim;
use crate::format::keys::{AccountId, Key, ShareId};
use crate::format::layout::Layout;
use crate::format::ref_counts::RefCounts;
use crate::format::shard::{Blocks, Shard};
use crate::format::tree::{Subtree, Use, Users};
use crate::format::usage::Usage;
use crate::ranges::push_joined;
use crate::shared::Shared;
use crate::space::Charges;
use crate::{Error, ErrorKind, Result, kvstore};

/// A share with more units than this gets no others. Each share of a shard costs its copy a row,
/// and each unit of a share makes that row longer.
const ROOMY_SHARE: u64 = 128;

pub(super) struct Sharing<'a> {
    shared: &'a Shared,
    claim: Claim<'a>,
    shares: BTreeMap<ShareId, RefCounts>,
    /// The units that lose a user, with what the statistics lose for each that this frees. They are
    /// counted last, so that letting go of space cannot fail.
    leaving: Vec<(ShareId, Range<u64>, Usage)>,
    users: BTreeMap<Key, Users>,
    accounts: Accounts,
}

/// What [`Sharing::finish`] has freed.
#[derive(Default)]
pub(super) struct Unused {
    pub(super) extents: Vec<Range<u64>>,
    pub(super) usage: Usage,
}

/// As opposed to a failure that may pass.
pub(super) fn is_damage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Damaged(_) | ErrorKind::Kv(kvstore::Error::Damaged { .. }))
}

/// A damaged object must be removable. What cannot be read leaks, and a repair takes that back.
pub(super) fn unless_damaged<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if is_damage(&error) => {
            tracing::warn!(%error, "space leaks until a repair");
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

impl<'a> Sharing<'a> {
    pub(super) fn new(shared: &'a Shared, claim: Claim<'a>) -> Self {
        let (shares, leaving, users, accounts) = Default::default();
        Self { shared, claim, shares, leaving, users, accounts }
    }

    fn layout(&self) -> &'a Layout {
        self.shared.space.layout()
    }

    fn counts(&mut self, share: ShareId) -> Result<&mut RefCounts> {
        let layout = self.layout();
        Ok(match self.shares.entry(share) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let row = self.claim.read(&Key::share(share))?;
                let counts = row.map(|row| RefCounts::decode(&row, layout)).transpose()?;
                unknown.insert(counts.unwrap_or_default())
            }
        })
    }

    /// Gives a share to the space of `blocks` that has none, with the shard as its one user and
    /// `account` to pay. Returns the share, unless there was no such space.
    pub(super) fn share_out(
        &mut self,
        shard: &mut Shard,
        blocks: Blocks,
        account: AccountId,
    ) -> Result<Option<ShareId>> {
        let unshared: Vec<_> = shard.units(blocks).filter(|unit| unit.share.is_none()).collect();
        if unshared.is_empty() {
            return Ok(None);
        }
        let has_room = |it: &RefCounts| it.account == Some(account) && it.units() <= ROOMY_SHARE;
        let share = match shard.units(shard.written).filter_map(|unit| unit.share).max() {
            Some(newest) if has_room(self.counts(newest)?) => newest,
            _ => ShareId(self.shared.ids.next()?),
        };
        let (layout, counts) = (self.layout(), self.shares.entry(share).or_default());
        counts.account = Some(account);
        unshared.iter().for_each(|unit| counts.add_user(unit.address, layout));
        shard.mark_shared(blocks, share);
        Ok(Some(share))
    }

    /// Counts `shard` as one more user of its units, which all have a share.
    pub(super) fn add_user(&mut self, shard: &Shard) -> Result<()> {
        let layout = self.layout();
        for unit in shard.units(shard.written) {
            // Only a damaged shard has space that its share was not given.
            let counts = self.counts(unit.share.ok_or(crate::Record::RefCounts)?)?;
            if counts.users(unit.address, layout) == 0 {
                return Err(crate::Record::RefCounts.into());
            }
            counts.add_user(unit.address, layout);
        }
        Ok(())
    }

    /// Counts a user of a copy that takes the place of a unit of `old`. Who paid for that pays for it.
    pub(super) fn add_user_of_copy(&mut self, old: ShareId, new: ShareId, at: u64) -> Result<()> {
        let (layout, account) = (self.layout(), self.counts(old)?.account);
        let counts = self.counts(new)?;
        counts.account = account;
        counts.add_user(at, layout);
        let payer = account.filter(|_| counts.users(at, layout) == 1);
        payer.map_or(Ok(()), |it| self.add_bytes(it, layout.unit as i64))
    }

    pub(super) fn remove_user(&mut self, share: ShareId, unit: Range<u64>, usage: Usage) {
        match self.leaving.last_mut() {
            Some((same, last, alike))
                if (*same, last.end, *alike) == (share, unit.start, usage) =>
            {
                last.end = unit.end;
            }
            _ => self.leaving.push((share, unit, usage)),
        }
    }

    /// What is known of a subtree of a retired layer.
    pub(super) fn use_of(&mut self, subtree: Subtree) -> Result<&mut Use> {
        let users = match self.users.entry(subtree.users_key()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let users = self.claim.read(unknown.key())?.map(|row| Users::decode(&row));
                unknown.insert(users.transpose()?.unwrap_or_default())
            }
        };
        Ok(&mut users.0[subtree.index()])
    }

    /// A damaged count stays as it is until a repair, here and below. So its subtree never goes.
    pub(super) fn add_subtree_user(&mut self, subtree: Subtree) -> Result<()> {
        unless_damaged(self.use_of(subtree).map(|known| known.other_users += 1)).map(drop)
    }

    /// Returns what was known of the subtree, if that was its last user.
    pub(super) fn remove_subtree_user(&mut self, subtree: Subtree) -> Result<Option<Use>> {
        let Some(known) = unless_damaged(self.use_of(subtree))? else { return Ok(None) };
        if known.other_users == 0 {
            return Ok(Some(std::mem::take(known)));
        }
        known.other_users -= 1;
        Ok(None)
    }

    /// Frees the units that have lost their last user, and sets all rows that have changed.
    pub(super) fn finish(mut self, charges: &mut Charges) -> Result<(Claim<'a>, Unused)> {
        let mut unused = Unused::default();
        for (share, extent, usage) in std::mem::take(&mut self.leaving) {
            unless_damaged(self.leave_units(share, extent, usage, &mut unused))?;
        }
        self.settle_accounts(charges)?;
        let Self { mut claim, shares, users, .. } = self;
        shares.into_iter().for_each(|(id, counts)| claim.set(Key::share(id), counts.encode()));
        users.into_iter().for_each(|(key, users)| claim.set(key, users.encode()));
        Ok((claim, unused))
    }

    fn leave_units(
        &mut self,
        share: ShareId,
        extent: Range<u64>,
        usage: Usage,
        unused: &mut Unused,
    ) -> Result<()> {
        let layout = self.layout();
        for address in layout.units_of(extent) {
            let counts = self.counts(share)?;
            if counts.remove_user(address, layout)? {
                let account = counts.account;
                push_joined(&mut unused.extents, address..address + layout.unit);
                unused.usage += usage;
                account.map_or(Ok(()), |it| self.add_bytes(it, -(layout.unit as i64)))?;
            }
        }
        Ok(())
    }
}
