//! Moving objects between collections. Only onodes move: all else is keyed by the object's id.

use std::sync::Arc;

use crate::collection::{Collection, SnapshotRows};
use crate::format::codec;
use crate::format::keys::{COLLECTIONS, CollectionId, Key, ONODES, UPLOADS};
use crate::format::records::CollectionRecord;
use crate::kvstore::Batch;
use crate::shared::Shared;
use crate::space::Trend;
use crate::{Error, ErrorKind, Limit, Result, txn};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    KeepSource,
    RemoveSource,
}

impl Shared {
    pub(crate) fn move_objects(
        &self,
        source_name: &str,
        target_name: &str,
        moves: impl FnMut(&[u8]) -> bool,
        afterwards: Afterwards,
    ) -> Result<()> {
        if source_name == target_name {
            return Err(ErrorKind::SameCollection.into());
        }
        let in_target = |error: Error| error.in_collection(target_name);
        let source = self.collections.get(source_name)?;
        let target = self.collections.get_or_add(target_name, &self.engine).map_err(in_target)?;
        let mut both: [&Collection; 2] = [&source, &target];
        if source_name > target_name {
            both.reverse();
        }
        let _moving = self.collections.lock_moves();
        let _turns = both.map(|collection| collection.lock_long_turn());
        let _writers = both.map(|collection| collection.lock_writer());
        // A deferred write of the source must not land after one that the target makes.
        both.iter().try_for_each(|collection| collection.sequencer().drain())?;

        let from = source.record().ok_or(ErrorKind::NoSuchCollection)?;
        let to = match target.record() {
            Some(record) => record,
            None => CollectionRecord { id: CollectionId(self.ids.next()?), ..from },
        };
        let mut work = txn::Transaction::new();
        let batch = work.batch_mut();
        batch.set(COLLECTIONS, target_name.as_bytes(), &codec::encode(&to));
        self.snapshots.follow(&source, &target);
        let snapshots = self.snapshots.watching(&target);
        self.move_onodes(from.id, (target_name, to.id), moves, &snapshots, batch)?;
        if afterwards == Afterwards::RemoveSource {
            if self.storage.scan(Key::all_of(UPLOADS, from.id.0)).next().transpose()?.is_some() {
                return Err(ErrorKind::UploadInProgress.into());
            }
            batch.remove(COLLECTIONS, source_name.as_bytes());
        }

        let _admitted = self.space.admit_rows(&work, &|| Ok(Trend::Grows), &self.engine)?;

        // Readers wait, this once. On the source's sequencer the drain also outlasts those who are
        // still reading an object that moves, before the target can change it.
        let _listings = self.collections.hold_listings();
        let (mut source_state, mut target_state) = (source.in_flight_mut(), target.in_flight_mut());
        source.sequencer().submit_and_drain(work)?;
        self.storage.caches().names().forget();
        source_state.reset(Some(from).filter(|_| afterwards == Afterwards::KeepSource));
        target_state.reset(Some(to));
        Ok(())
    }

    fn move_onodes(
        &self,
        source: CollectionId,
        (target_name, target): (&str, CollectionId),
        mut moves: impl FnMut(&[u8]) -> bool,
        snapshots: &[Arc<SnapshotRows>],
        batch: &mut Batch,
    ) -> Result<()> {
        for row in self.storage.scan(Key::all_of(ONODES, source.0)) {
            let (old_key, onode) = row?;
            let name = old_key.after_id();
            if !moves(name) {
                continue;
            }
            let new_key = Key::onode(target, name);
            if self.storage.kv().get(ONODES, &new_key.bytes)?.is_some() {
                return Err(Error::from(ErrorKind::ObjectExists)
                    .in_collection(target_name)
                    .on_object(name));
            }
            self.snapshots.save(snapshots, &old_key, || Ok(Some(onode.clone())))?;
            self.snapshots.save(snapshots, &new_key, || Ok(None))?;
            batch.remove(ONODES, &old_key.bytes);
            batch.set(ONODES, &new_key.bytes, &onode);
            Limit::Transaction.measure(batch.as_bytes())?;
        }
        Ok(())
    }
}
