//! A state as of one entry, for a client, a refill or the scrub. Entries go on being applied.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bluestore::{Bytes, ObjectRequest, ReadReply, ReadRequest, Snapshot, Store};
use tokio::runtime::Handle;
use twox_hash::XxHash3_64;

use super::applier::read_meta;
use super::damage::Damage;
use super::names;
use super::refusal::ApplyError;
use super::view::{Answer, View};
use crate::model::limits::{MAX_EXTENTS, at_most};
use crate::model::raft::SnapshotMeta;
use crate::model::{GroupId, GroupRead, SnapshotId, Window};
use crate::storage::Record;

/// Above any address of a device.
const ADDRESSES_PER_GROUP: u64 = 1 << 48;

pub(crate) struct StateSnapshot {
    pub(crate) id: SnapshotId,
    pub(crate) meta: SnapshotMeta,
    /// The space of the state's data, at about this time.
    pub(super) allocated: u64,
    group: GroupId,
    damage: Arc<Damage>,
    /// `None` only while it is dropped.
    snapshot: Option<Snapshot<'static>>,
}

impl StateSnapshot {
    pub(super) fn new(
        store: &Arc<Store>,
        record: &Record,
        damage: Arc<Damage>,
    ) -> io::Result<Self> {
        let snapshot = store.snapshot_owned(&record.state)?;
        Ok(Self {
            id: SnapshotId::random(),
            meta: read_meta(View { store: &snapshot, state: &record.state })?,
            allocated: store.usage(&record.state)?.allocated,
            group: record.group,
            damage,
            snapshot: Some(snapshot),
        })
    }

    pub(super) fn view(&self) -> View<'_> {
        let snapshot = self.snapshot.as_ref().expect("it is taken only by `drop`");
        View { store: snapshot, state: snapshot.collection() }
    }

    /// Its bad blocks get repaired in the state, if that still has them.
    pub(crate) fn window(&self, object: &Bytes, range: Range<u64>) -> bluestore::Result<Window> {
        self.damage.read(self.view(), object, range)
    }

    pub(crate) fn require_collection(&self, collection: &str) -> Result<(), ApplyError> {
        self.view().require_collection(collection)
    }

    /// It also tells what shares space with what, which holds only of one replica at one time. The
    /// numbers are kept apart from those of other collections and groups, which share nothing.
    pub(crate) fn read(&self, request: GroupRead) -> Result<Answer, ApplyError> {
        let view @ View { store, state } = self.view();
        let stored = |collection: &str, name: &[u8]| {
            view.require_collection(collection)?;
            Ok::<_, ApplyError>(names::object(collection, name)?)
        };
        Ok(Answer::Reply(match request {
            GroupRead::Objects(ReadRequest::Usage { collection }) => {
                ReadReply::Usage(self.measure(&collection)?.usage)
            }
            GroupRead::Objects(ReadRequest::Object {
                collection,
                name,
                request: ObjectRequest::Lineage,
            }) => {
                let mut lineage = store.lineage(state, stored(&collection, &name)?)?;
                if let Some(it) = &mut lineage {
                    it.family = XxHash3_64::oneshot_with_seed(it.family, collection.as_bytes());
                }
                ReadReply::Lineage(lineage)
            }
            GroupRead::Objects(ReadRequest::Object {
                collection,
                name,
                request: ObjectRequest::Placements { range, limit },
            }) => {
                let (object, limit) = (stored(&collection, &name)?, limit.min(MAX_EXTENTS + 1));
                let mut runs = store.placements(state, object, range, limit)?;
                at_most(MAX_EXTENTS as u64, runs.len() as u64, "runs or more in one reply")?;
                let base = self.group.rank() * ADDRESSES_PER_GROUP;
                for place in runs.iter_mut().flat_map(|run| &mut run.physical) {
                    *place = base + place.start..base + place.end;
                }
                ReadReply::Placements(runs)
            }
            request => return view.read(request),
        }))
    }
}

impl Drop for StateSnapshot {
    /// The end of a snapshot can wait for the store.
    fn drop(&mut self) {
        if let (Some(snapshot), Ok(runtime)) = (self.snapshot.take(), Handle::try_current()) {
            runtime.spawn_blocking(move || drop(snapshot));
        }
    }
}
