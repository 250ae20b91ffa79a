//! On whose behalf an extent map is walked.

use crate::format::keys::{AccountId, CollectionId, ObjectId};
use crate::format::records::Onode;
use crate::fsck::payers::Payers;

/// Whose map is being walked. The default is garbage.
#[derive(Default)]
pub(super) struct Visitor {
    pub(super) object: Option<(ObjectId, CollectionId)>,
    pub(super) account: Option<AccountId>,
}

impl Visitor {
    pub(super) fn of(onode: &Onode, home: CollectionId, payers: &mut Payers) -> Self {
        let account = onode.account().map(|account| payers.enrol(onode.id, home, Some(account)));
        Self { object: Some((onode.id, home)), account }
    }

    /// Notes that it shares space with `relative`. An object that has no account then gets one.
    pub(super) fn meet(&mut self, relative: Option<AccountId>, payers: &mut Payers) {
        let Some((object, home)) = self.object else { return };
        let own = *self.account.get_or_insert_with(|| payers.enrol(object, home, relative));
        relative.into_iter().for_each(|relative| payers.relate(own, relative));
    }
}
