//! What a state keeps about the entries that it has applied, to be compared with other replicas.
//!
//! All of a group's states start keeping it at the same entry, which is [`Command::StartHash`].

use std::collections::VecDeque;
use std::hash::Hasher;
use std::io;

use bluestore::Transaction;
use openraft::EntryPayload;
use postcard::ser_flavors::Flavor;
use twox_hash::XxHash3_64;

use super::names::{HASH, HISTORY, LEADERS, STATE};
use super::view::View;
use crate::model::raft::{Entry, LogId, SnapshotMeta};
use crate::model::{Command, Digest, History, LogIndex, decode, encode};

const DIGESTS_KEPT: usize = 1024;

pub(crate) struct Summary {
    applied: Option<LogId>,
    /// The last of them that set the membership.
    membership: Option<LogId>,
    /// Of the last few entries, the newest first. Only that one is stored.
    digests: VecDeque<Digest>,
    /// The leaders before that of `applied`.
    earlier: History,
}

/// What one entry adds to a [`Summary`].
pub(super) struct Step {
    id: LogId,
    sets_membership: bool,
    hash: Option<u64>,
    earlier: Option<History>,
}

impl Summary {
    pub(super) fn load(View { store, state }: View<'_>, meta: &SnapshotMeta) -> io::Result<Self> {
        let (applied, membership) = (meta.last_log_id, *meta.last_membership.log_id());
        let hash = store.attr_get(state, STATE, HASH)?.map(|bytes| decode(&bytes)).transpose()?;
        let digest = applied.zip(hash).map(|(id, hash)| Digest { index: id.index, hash });
        let leaders = match store.exists(state, HISTORY)? {
            true => store.attr_get(state, HISTORY, LEADERS)?,
            false => None,
        };
        let earlier = leaders.map(|bytes| decode(&bytes)).transpose()?.unwrap_or_default();
        Ok(Self { applied, membership, digests: digest.into_iter().collect(), earlier })
    }

    pub(crate) fn applied(&self) -> Option<LogId> {
        self.applied
    }

    pub(crate) fn membership(&self) -> Option<LogId> {
        self.membership
    }

    pub(crate) fn digest(&self) -> Option<Digest> {
        self.digests.front().copied()
    }

    pub(crate) fn digest_at(&self, index: LogIndex) -> Option<Digest> {
        let age = self.digest()?.index.checked_sub(index)?;
        self.digests.get(usize::try_from(age).ok()?).copied().filter(|it| it.index == index)
    }

    pub(crate) fn history(&self) -> History {
        let mut history = self.earlier.clone();
        self.applied.into_iter().for_each(|id| history.add(id));
        history
    }

    pub(super) fn step(&self, entry: &Entry, fingerprint: u64) -> Step {
        let is_start = matches!(entry.payload, EntryPayload::Normal(Command::StartHash));
        let before = self.digest().map(|it| it.hash).or(is_start.then_some(0));
        let hash = before.map(|it| XxHash3_64::oneshot_with_seed(it, &fingerprint.to_le_bytes()));
        let is_new_leader = self.applied.is_some_and(|id| id.leader_id != entry.log_id.leader_id);
        let earlier = (hash.is_some() && is_new_leader).then(|| self.history());
        let sets_membership = matches!(entry.payload, EntryPayload::Membership(_));
        Step { id: entry.log_id, sets_membership, hash, earlier }
    }

    /// Does in memory what [`Step::write`] does in the store.
    pub(super) fn note(&mut self, Step { id, sets_membership, hash, earlier }: Step) {
        self.applied = Some(id);
        self.membership = sets_membership.then_some(id).or(self.membership);
        earlier.into_iter().for_each(|earlier| self.earlier = earlier);
        if let Some(hash) = hash {
            self.digests.truncate(DIGESTS_KEPT - 1);
            self.digests.push_front(Digest { index: id.index, hash });
        }
    }
}

impl Step {
    pub(super) fn write(&self, change: &mut Transaction) {
        if let Some(hash) = self.hash {
            change.attr_set(STATE, HASH, encode(&hash));
        }
        if let Some(earlier) = &self.earlier {
            change.touch(HISTORY).attr_set(HISTORY, LEADERS, encode(earlier));
        }
    }
}

/// The hash of one entry and its outcome. A refusal's words are left out, since releases may differ
/// in them.
pub(super) fn fingerprint(entry: &Entry, is_refused: bool) -> u64 {
    postcard::serialize_with_flavor(&(entry, is_refused), Hashing::default())
        .expect("plain data encodes")
}

/// Hashes an encoding without making it, which would copy the data.
#[derive(Default)]
struct Hashing(XxHash3_64);

impl Flavor for Hashing {
    type Output = u64;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.write(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<u64> {
        Ok(self.0.finish())
    }
}
