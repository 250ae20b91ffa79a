//! Copies a state to another replica, as a stream of transactions that rebuild its collection.
//!
//! The source is a snapshot of the store, so entries go on being applied meanwhile. Only a few
//! parts are in memory at a time. The receiver puts them in a new collection, beside its own state.

use std::pin::pin;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;
use std::{io, mem};

use bluestore::{Query, Snapshot, Stat, Store, Transaction};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TrySendError;

use super::applier::read_meta;
use super::names::STATE;
use crate::blocking::blocking;
use crate::model::limits::encoded_size;
use crate::model::raft::SnapshotMeta;
use crate::model::{GroupId, Room, Use};
use crate::storage::{Record, Scratch};
use crate::wire::CallError;
use crate::wire::calls::Part;

const PART_BYTES: u64 = 1 << 20;
const PARTS_AHEAD: usize = 2;
const PAUSE: Duration = Duration::from_millis(2);
const EXTENTS_AT_A_TIME: usize = 256;
/// What an operation is taken to cost besides its names and data.
const OVERHEAD: usize = 256;

/// A state as of one entry.
pub(crate) struct StateSnapshot {
    store: Arc<Store>,
    snapshot: Snapshot<'static>,
    meta: SnapshotMeta,
}

impl StateSnapshot {
    pub(super) fn new(store: &Arc<Store>, state: &str) -> io::Result<Self> {
        let snapshot = store.snapshot_owned(state)?;
        Ok(Self {
            store: store.clone(),
            meta: read_meta(|key| snapshot.attr_get(STATE, key))?,
            snapshot,
        })
    }

    pub(crate) fn meta(&self) -> &SnapshotMeta {
        &self.meta
    }

    pub(crate) fn into_parts(self) -> impl Stream<Item = bluestore::Result<Part>> + Send {
        let (parts, mut receiver) = mpsc::channel(PARTS_AHEAD);
        tokio::task::spawn_blocking(move || {
            let mut packer =
                Packer { store: self.store, parts, part: Transaction::new(), bytes: 0, version: 0 };
            let packed = packer.pack_all(&self.snapshot);
            drop(self.snapshot);
            if let Err(Stop::Failed(error)) = packed {
                drop(packer.parts.blocking_send(Err(error)));
            }
        });
        stream::poll_fn(move |context| receiver.poll_recv(context))
    }
}

enum Stop {
    Failed(bluestore::Error),
    /// The receiver has gone, or the space that the snapshot keeps is needed.
    GivenUp,
}

impl From<bluestore::Error> for Stop {
    fn from(error: bluestore::Error) -> Self {
        Self::Failed(error)
    }
}

struct Packer {
    store: Arc<Store>,
    parts: mpsc::Sender<bluestore::Result<Part>>,
    part: Transaction,
    bytes: u64,
    /// That of the object being packed.
    version: u64,
}

impl Packer {
    fn pack_all(&mut self, state: &Snapshot<'_>) -> Result<(), Stop> {
        Query::all()
            .items(|query| state.list(query))
            .try_for_each(|name| self.pack(state, &name?))?;
        self.send_part().and_then(|()| self.send(Part::End))
    }

    fn pack(&mut self, state: &Snapshot<'_>, name: &[u8]) -> Result<(), Stop> {
        let Stat { size, version, .. } = state.stat(name)?;
        // Only objects that no user sees can have a version of the store's.
        self.version = version.assigned().unwrap_or(0);
        self.part.assign_version(self.version);
        self.room_for(name, 0)?.create(name).truncate(name, size);
        let mut rest = 0..size;
        while !rest.is_empty() {
            let extents = state.extents(name, rest.clone(), EXTENTS_AT_A_TIME)?;
            rest.start = extents.get(EXTENTS_AT_A_TIME - 1).map_or(size, |last| last.end);
            for extent in extents {
                for offset in extent.clone().step_by(PART_BYTES as usize) {
                    let data = state.read(name, offset, PART_BYTES.min(extent.end - offset))?;
                    self.room_for(name, data.len())?.write(name, offset, data);
                }
            }
        }
        for row in Query::all().items(|query| state.attr_list(name, query)) {
            let (key, value) = row?;
            self.room_for(name, key.len() + value.len())?.attr_set(name, key, value);
        }
        for row in Query::all().items(|query| state.omap_list(name, query)) {
            let (key, value) = row?;
            self.room_for(name, key.len() + value.len())?.omap_set(name, key, value);
        }
        if let Some(header) = state.omap_get_header(name)? {
            self.room_for(name, header.len())?.omap_set_header(name, header);
        }
        Ok(())
    }

    fn room_for(&mut self, name: &[u8], bytes: usize) -> Result<&mut Transaction, Stop> {
        if self.bytes >= PART_BYTES {
            self.send_part()?;
            self.part.assign_version(self.version);
        }
        self.bytes += (OVERHEAD + name.len() + bytes) as u64;
        Ok(&mut self.part)
    }

    fn send_part(&mut self) -> Result<(), Stop> {
        let part = Part::More(mem::take(&mut self.part));
        self.bytes = 0;
        self.send(part)
    }

    /// It does not just block, since a receiver can hang while the store fills.
    fn send(&self, part: Part) -> Result<(), Stop> {
        while self.store.kept_by_snapshots() == 0 || Room::of(&self.store)?.left_for(Use::Copy) > 0
        {
            match self.parts.try_reserve() {
                Ok(place) => {
                    place.send(Ok(part));
                    return Ok(());
                }
                Err(TrySendError::Full(())) => sleep(PAUSE),
                Err(TrySendError::Closed(())) => break,
            }
        }
        Err(Stop::GivenUp)
    }
}

/// A whole and durable copy of a state, which the directory does not refer to yet.
pub(crate) struct ReceivedState {
    collection: Scratch,
    meta: SnapshotMeta,
}

impl ReceivedState {
    /// The outer error is the sender's or the network's, and the inner one this store's.
    pub(super) async fn receive(
        store: &Arc<Store>,
        group: GroupId,
        parts: impl Stream<Item = Result<Part, CallError>>,
    ) -> Result<io::Result<Self>, CallError> {
        let (mut parts, mut scratch) = (pin!(parts), None);
        while let Part::More(part) =
            parts.next().await.ok_or(CallError::lost("it was cut short"))??
        {
            let store = store.clone();
            // The collection goes along, so that it is not removed under the write.
            match blocking(move || add(store, group, scratch, &part)).await {
                Ok(collection) => scratch = Some(collection),
                Err(error) => return Ok(Err(error)),
            }
        }
        let (store, collection) = (store.clone(), scratch.ok_or(CallError::lost("it was empty"))?);
        let finish = move || {
            let meta = read_meta(|key| store.attr_get(collection.name(), STATE, key))?;
            Ok(Self { collection, meta })
        };
        Ok(blocking(finish).await)
    }

    pub(crate) fn meta(&self) -> &SnapshotMeta {
        &self.meta
    }

    pub(super) fn into_collection(self) -> Scratch {
        self.collection
    }
}

fn add(
    store: Arc<Store>,
    group: GroupId,
    scratch: Option<Scratch>,
    part: &Transaction,
) -> io::Result<Scratch> {
    if Room::of(&store)?.left_for(Use::Copy) < encoded_size(part) {
        return Err(io::Error::new(
            io::ErrorKind::StorageFull,
            "the store has no room for a copy of its state",
        ));
    }
    let create = || {
        let name = Record::new_state(group);
        let created = store.submit(&name, Transaction::new().create_collection());
        created.map(|_| Scratch::new(store.clone(), name))
    };
    let collection = scratch.map_or_else(create, Ok)?;
    // Waiting for each part also keeps the copy from crowding out the logs' commits.
    Ok(store.commit(collection.name(), part).map(|()| collection)?)
}
