//! Copies units as they are, and points any row of any extent map at the copies.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Stage;
use crate::blockdev::IoContext;
use crate::format::keys::{Id, Key, LayerId, ShareId};
use crate::format::layout::Layout;
use crate::format::records::Onode;
use crate::format::shard::{Blocks, Shard, Slot, Unit};
use crate::format::tree::{Layer, Level, Subtree};
use crate::format::{BLOCK, checksum, shard_row};
use crate::write::plan::Route;
use crate::write::staged::Staged;
use crate::{ErrorKind, Purpose, Record, Result};

/// A row that holds a shard.
pub(in crate::write) struct MapRow {
    key: Key,
    /// Unless the row is the shard alone.
    onode: Option<Onode>,
    pub(in crate::write) shard: Shard,
}

/// Where shared space has gone. The users that come later follow it there, so it stays shared.
#[derive(Default)]
pub(in crate::write) struct Homes {
    units: BTreeMap<u64, u64>,
    shares: BTreeMap<ShareId, ShareId>,
}

impl MapRow {
    pub(in crate::write) fn of_shard(
        key: Key,
        row: &[u8],
        layout: &Layout,
    ) -> Result<Option<Self>> {
        let shard = shard_row::decode(shard_row::start_from_key(key.after_id())?, row, layout)?;
        Ok(Some(Self { key, onode: None, shard }))
    }

    pub(in crate::write) fn of_onode(
        key: Key,
        row: &[u8],
        layout: &Layout,
    ) -> Result<Option<Self>> {
        let onode = Onode::decode(row)?;
        let shard = onode.shard().map(|row| shard_row::decode(0, row, layout)).transpose()?;
        Ok(shard.map(|shard| Self { key, onode: Some(onode), shard }))
    }
}

impl<'a> Stage<'a, '_> {
    /// Moves all that `rows` have from `end` on. After a failure, `homes` is of no use.
    pub(in crate::write) fn evacuate(
        mut self,
        rows: &[MapRow],
        end: u64,
        homes: &mut Homes,
    ) -> Result<Staged<'a>> {
        self.staged.retag(|tag| tag.purpose(Purpose::Mover));
        for MapRow { key, onode, shard } in rows {
            let mut shard = shard.clone();
            if onode.is_none() {
                let (id, _) = Id::split(&key.bytes).ok_or(Record::ExtentMap)?;
                let layer = Layer { id: LayerId(id), account: None };
                let place = Subtree::flat(layer, Level::SHARD, shard.start);
                // From now on the row itself says which share each unit has.
                let lent = self.staged.sharing().use_of(place)?.lent.take();
                lent.into_iter().for_each(|share| shard.mark_shared(shard.written, share));
            }
            let blocks = shard.blocks_where(|unit| unit.address >= end);
            self.move_units(&mut shard, blocks, homes)?;
            let mut row = shard_row::encode(&shard);
            if let Some(mut onode) = onode.clone() {
                onode.set_shard(row);
                row = Some(onode.encode());
            }
            self.staged.set_row(key.clone(), row);
        }
        Ok(self.staged)
    }

    fn move_units(&mut self, shard: &mut Shard, blocks: Blocks, homes: &mut Homes) -> Result<()> {
        let units: Vec<Unit> = shard.units(blocks).collect();
        let mut to_copy = units.clone();
        to_copy.retain(|unit| !homes.units.contains_key(&unit.address));
        to_copy.sort_by_key(|unit| unit.address);
        to_copy.dedup_by_key(|unit| unit.address);
        let (copies, mut own) = (self.read_units(shard, &to_copy)?, BTreeMap::new());
        for ((unit, data), new) in to_copy.iter().zip(copies).zip(self.allocate(to_copy.len())?) {
            self.staged.write((new..new + shard.unit).step_by(BLOCK as usize), data, Route::Direct);
            *self.staged.usage_mut() += unit.usage;
            if unit.share.is_some() { &mut homes.units } else { &mut own }
                .insert(unit.address, new);
        }
        for unit in units {
            // Only damage makes a unit both shared and not.
            let moved = if unit.share.is_some() { &homes.units } else { &own };
            let home = *moved.get(&unit.address).ok_or(Record::ExtentMap)?;
            if let Some(old) = unit.share {
                let new = homes.shares.get(&old).copied();
                let new = new.map_or_else(|| self.new_id().map(ShareId), Ok)?;
                homes.shares.insert(old, new);
                self.staged.sharing().add_user_of_copy(old, new, home)?;
            }
            self.staged.let_go(unit, shard);
        }

        let follow = |addresses: &mut [u64], share: &mut Option<ShareId>| {
            let moved = if share.is_some() { &homes.units } else { &own };
            addresses.iter_mut().for_each(|address| *address = moved[address]);
            *share = share.map(|old| homes.shares[&old]);
        };
        let blobs = shard.live_blobs().filter(|(_, its)| !its.and(blocks).is_empty());
        for index in blobs.map(|(index, _)| index).collect::<Vec<_>>() {
            let blob = &mut shard.blobs[index];
            follow(&mut blob.addresses, &mut blob.share);
        }
        for run in shard.slot_runs(blocks) {
            for slot in shard.slots_of(Blocks::of(run)) {
                if let Slot::Plain { address, share } = &mut shard.slots[slot] {
                    follow(std::slice::from_mut(address), share);
                }
            }
        }
        Ok(())
    }

    /// Whole, since another user of a unit may have more of it. What `shard` has is verified.
    fn read_units(&self, shard: &Shard, units: &[Unit]) -> Result<Vec<Bytes>> {
        let mut io = IoContext::tagged(Purpose::Mover);
        units.iter().for_each(|unit| io.read(unit.address, shard.unit as usize));
        let data =
            Vec::from_iter(self.below.storage().fetch(io)?.into_iter().map(|it| it.freeze()));

        let plain = (shard.written.iter())
            .filter_map(|block| Some((block, (shard.address_of(block)?, shard.checksums[block]))));
        let packed = shard.live_blobs().flat_map(|(index, blocks)| {
            shard.blobs[index].stored_blocks(shard.unit).map(move |it| (blocks.span().start, it))
        });
        for (block, (address, expected)) in plain.chain(packed) {
            let within = address % shard.unit;
            if let Ok(nth) = units.binary_search_by_key(&(address - within), |unit| unit.address)
                && checksum(&data[nth][within as usize..][..BLOCK as usize]) != expected
            {
                let offset = shard.range(block..block).start;
                return Err(ErrorKind::Checksum { offset, address }.into());
            }
        }
        Ok(data)
    }
}
