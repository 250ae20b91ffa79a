//! Changes that lie over what is below them: those of a transaction being staged, and those of a
//! collection's transactions in flight.

use std::collections::{BTreeMap, hash_map};
use std::ops::Range;

use bytes::Bytes;
use foldhash::HashMap;

use super::row_changes::{RowChanges, RowKeys};
use crate::format::BLOCK;
use crate::txn::Seq;

#[derive(Default)]
pub(crate) struct Overlay {
    rows: RowChanges,
    /// The direct writes, by their address. They go to new space, so no two overlap.
    direct: BTreeMap<u64, Bytes>,
    /// The 4 KiB blocks of the deferred writes, by their address. They lie over the direct ones.
    deferred: HashMap<u64, (Seq, Bytes)>,
    /// What a transaction's direct and inline writes hold besides its operations' data.
    padding_bytes: u64,
}

impl Overlay {
    pub(crate) fn rows(&self) -> &RowChanges {
        &self.rows
    }

    pub(crate) fn rows_mut(&mut self) -> &mut RowChanges {
        &mut self.rows
    }

    pub(crate) fn write_direct(&mut self, start: u64, data: Bytes) {
        // Space is released just before its transaction is done, so the deferred blocks of its last
        // owner may still be here.
        if !self.deferred.is_empty() {
            for address in (start..start + data.len() as u64).step_by(BLOCK as usize) {
                self.deferred.remove(&address);
            }
        }
        self.direct.insert(start, data);
    }

    pub(crate) fn write_deferred(&mut self, seq: Seq, start: u64, data: &Bytes) {
        let blocks = data.chunks(BLOCK as usize).map(|block| (seq, data.slice_ref(block)));
        self.deferred.extend((start..).step_by(BLOCK as usize).zip(blocks));
    }

    pub(crate) fn add_padding(&mut self, bytes: u64) {
        self.padding_bytes += bytes;
    }

    pub(crate) fn padding_bytes(&self) -> u64 {
        self.padding_bytes
    }

    /// The block at `address`, if it is being written.
    pub(crate) fn block(&self, address: u64) -> Option<Bytes> {
        if let Some((_, data)) = self.deferred.get(&address) {
            return Some(data.clone());
        }
        let (start, data) = self.direct.range(..=address).next_back()?;
        let at = address - start;
        (at < data.len() as u64).then(|| data.slice(at as usize..(at + BLOCK) as usize))
    }

    pub(crate) fn data_bytes(&self) -> u64 {
        let direct = self.direct.values().map(|data| data.len() as u64);
        direct.sum::<u64>() + self.deferred.len() as u64 * BLOCK
    }
}

/// How a transaction's changes enter the collection's overlay, and leave it.
impl Overlay {
    pub(super) fn direct_addresses(&self) -> impl Iterator<Item = u64> {
        self.direct.keys().copied()
    }

    /// In order, so that what the cache keeps does not depend on a random hash.
    pub(super) fn deferred_addresses(&self) -> Vec<u64> {
        let mut addresses: Vec<_> = self.deferred.keys().copied().collect();
        addresses.sort_unstable();
        addresses
    }

    pub(super) fn cover_with(&mut self, Self { rows, direct, deferred, .. }: Self) -> RowKeys {
        direct.into_iter().for_each(|(start, data)| self.write_direct(start, data));
        self.deferred.extend(deferred);
        self.rows.cover_with(rows)
    }

    /// Takes out a direct write, and returns where it went.
    pub(super) fn take_direct(&mut self, start: u64) -> Option<Range<u64>> {
        self.direct.remove(&start).map(|data| start..start + data.len() as u64)
    }

    /// Takes out a deferred block, unless a transaction after `seq` has replaced it.
    pub(super) fn take_deferred(&mut self, seq: Seq, address: u64) -> Option<Bytes> {
        let hash_map::Entry::Occupied(block) = self.deferred.entry(address) else { return None };
        (block.get().0 == seq).then(|| block.remove().1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_direct_write_hides_the_deferred_block_of_the_last_owner() {
        let [old, new] = [1, 2].map(|byte| Bytes::from(vec![byte; BLOCK as usize]));
        let mut overlay = Overlay::default();
        overlay.write_deferred(Seq::default(), BLOCK, &old);
        overlay.write_direct(BLOCK, new.clone());
        assert_eq!(overlay.block(BLOCK), Some(new));
    }
}
