//! Moving objects between collections. Only onodes move: all else is keyed by the object's id.

use std::sync::Arc;

use bytes::Bytes;

use super::sharing::Sharing;
use crate::collection::{Collection, InFlight, SnapshotRows, Turn};
use crate::format::keys::{COLLECTIONS, CollectionId, Key, ONODES, UPLOADS};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::usage::Footprint;
use crate::kvstore::Batch;
use crate::shared::Shared;
use crate::space::{Charges, Trend};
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
        batch.set(COLLECTIONS, target_name.as_bytes(), &to.encode());
        self.snapshots.follow(&source, &target);
        let snapshots = self.snapshots.watching(&target);
        let sharing = Sharing::new(self, self.claims.start(&source, Turn::Alone));
        let mut mover = Mover { shared: self, from, to, sharing, charges: Charges::default() };
        mover.move_onodes(target_name, moves, &snapshots, batch)?;
        let Mover { sharing, mut charges, .. } = mover;
        let (claim, _) = sharing.finish(&mut charges)?;
        if afterwards == Afterwards::RemoveSource {
            if self.storage.scan(Key::all_of(UPLOADS, from.id.0)).next().transpose()?.is_some() {
                return Err(ErrorKind::UploadInProgress.into());
            }
            batch.remove(COLLECTIONS, source_name.as_bytes());
            charges.remove_collection(from.id);
        }
        claim.add_to(batch);
        charges.add_to(batch);
        self.footprints.check_quota(to, &charges, 0).map_err(in_target)?;

        let _admitted = self.space.admit_rows(&work, &|| Ok(Trend::Grows), &self.engine)?;

        // Readers wait, this once. On the source's sequencer the drain also outlasts those who are
        // still reading an object that moves, before the target can change it.
        let _listings = self.collections.hold_listings();
        let (mut source_state, mut target_state) = (source.in_flight_mut(), target.in_flight_mut());
        self.footprints.apply(&charges);
        claim.hold_until(source.sequencer().submitted().next());
        source.sequencer().submit_and_drain(work).map_err(|failure| self.engine.poison(failure))?;
        self.storage.caches().names().forget();
        source_state.reset(Some(from).filter(|_| afterwards == Afterwards::KeepSource));
        target_state.reset(Some(to));
        Ok(())
    }
}

struct Mover<'a> {
    shared: &'a Shared,
    from: CollectionRecord,
    to: CollectionRecord,
    sharing: Sharing<'a>,
    charges: Charges,
}

impl Mover<'_> {
    fn move_onodes(
        &mut self,
        target_name: &str,
        mut moves: impl FnMut(&[u8]) -> bool,
        snapshots: &[Arc<SnapshotRows>],
        batch: &mut Batch,
    ) -> Result<()> {
        let (shared, target) = (self.shared, self.to.id);
        for row in shared.storage.scan(Key::all_of(ONODES, self.from.id.0)) {
            let (old_key, onode) = row?;
            let name = old_key.after_id();
            if !moves(name) {
                continue;
            }
            let new_key = Key::onode(target, name);
            if shared.storage.kv().get(ONODES, &new_key.bytes)?.is_some() {
                return Err(Error::from(ErrorKind::ObjectExists)
                    .in_collection(target_name)
                    .on_object(name));
            }
            shared.snapshots.save(snapshots, &old_key, || Ok(Some(onode.clone())))?;
            shared.snapshots.save(snapshots, &new_key, || Ok(None))?;
            batch.remove(ONODES, &old_key.bytes);
            batch.set(ONODES, &new_key.bytes, &self.moved(onode, name.len())?);
            Limit::Transaction.measure(batch.as_bytes())?;
        }
        Ok(())
    }

    /// Charges the target for an object, and returns its new row.
    fn moved(&mut self, row: Bytes, name: usize) -> Result<Bytes> {
        let (homes, nothing) = ([self.from, self.to], InFlight::default());
        let Ok(onode) = Onode::decode(&row) else {
            self.charge([Footprint { objects: 1, ..Footprint::default() }; 2]);
            return Ok(row);
        };
        let lookup = self.shared.lookup(&nothing);
        let mut onode = lookup.counted(onode);
        self.charge(homes.map(|home| onode.footprint(home, name)));
        self.charge(lookup.moved_tables(&onode, homes)?);
        self.sharing.rehome(&mut onode, self.to.id)?;
        Ok(onode.encode())
    }

    fn charge(&mut self, [in_source, in_target]: [Footprint; 2]) {
        self.charges.subtract(self.from.id, in_source);
        self.charges.add(self.to.id, in_target);
    }
}
