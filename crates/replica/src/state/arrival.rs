//! Receives another replica's state, into a new collection beside this one's.

use std::io;
use std::pin::pin;
use std::sync::Arc;

use bluestore::{Store, Transaction};
use futures_util::{Stream, StreamExt};

use super::applier::read_meta;
use super::names::STATE;
use crate::blocking::blocking;
use crate::model::limits::encoded_size;
use crate::model::raft::SnapshotMeta;
use crate::model::{GroupId, Room, Use};
use crate::storage::{Record, Scratch};
use crate::wire::Miss;
use crate::wire::calls::Part;

/// A whole and durable copy of a state, which the directory does not refer to yet.
pub(crate) struct Arrival {
    collection: Scratch,
    meta: SnapshotMeta,
}

impl Arrival {
    /// The outer error is the sender's or the network's, and the inner one this store's.
    pub(super) async fn receive(
        store: &Arc<Store>,
        group: GroupId,
        parts: impl Stream<Item = Result<Part, Miss>>,
    ) -> Result<io::Result<Self>, Miss> {
        let (mut parts, mut scratch) = (pin!(parts), None);
        while let Part::More(part) = parts.next().await.ok_or(Miss::lost("it was cut short"))?? {
            let store = store.clone();
            // The collection goes along, so that it is not removed under the write.
            match blocking(move || add(store, group, scratch, &part)).await {
                Ok(collection) => scratch = Some(collection),
                Err(error) => return Ok(Err(error)),
            }
        }
        let (store, collection) = (store.clone(), scratch.ok_or(Miss::lost("it was empty"))?);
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
