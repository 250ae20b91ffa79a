//! Gives each owner a copy of a unit that has several and is not shared between them.
//!
//! Left alone, the first to let go of the unit would free it under the others. Nothing says whose
//! it rightly is, so each gets the same bytes in a unit of its own, and its checksums decide.

use std::collections::{BTreeMap, BTreeSet};

use bitvec::vec::BitVec;

use crate::Result;
use crate::blockdev::{self, IoContext};
use crate::format::keys::ShareId;
use crate::format::shard::Shard;
use crate::read::Storage;
use crate::txn::{self, OpSequencer};

const COPIES_AT_A_TIME: usize = 256;

pub(super) struct Relocation {
    unit: u64,
    contested: BTreeSet<u64>,
    /// As the inventory found it. The units below `next_spare` have all been taken since.
    used: BitVec,
    next_spare: usize,
    /// The contested units that have met their first owner, which keeps them.
    kept: BTreeSet<u64>,
    /// A share is one owner, so its users move together.
    homes: BTreeMap<(ShareId, u64), u64>,
    copies: Vec<UnitCopy>,
}

struct UnitCopy {
    from: u64,
    to: u64,
}

impl Relocation {
    /// The first owner of a `contested` unit keeps it, unless it is `kept` from the start. `used` must
    /// have an unused unit for each other owner.
    pub(super) fn new(
        contested: BTreeSet<u64>,
        kept: BTreeSet<u64>,
        used: BitVec,
        unit: u64,
    ) -> Self {
        let (next_spare, homes, copies) = Default::default();
        Self { unit, contested, used, next_spare, kept, homes, copies }
    }

    /// Points the shard at units of its own. Returns a contested one that it has left, if any.
    pub(super) fn apply(&mut self, shard: &mut Shard) -> Option<u64> {
        let mut left = None;
        for (address, share) in shard.addresses_mut() {
            let home = self.home(*address, share);
            if home != *address {
                left = Some(std::mem::replace(address, home));
            }
        }
        left
    }

    fn home(&mut self, address: u64, share: Option<ShareId>) -> u64 {
        if !self.contested.contains(&address) {
            return address;
        }
        if let Some(&home) = share.and_then(|share| self.homes.get(&(share, address))) {
            return home;
        }
        let home = if self.kept.insert(address) { address } else { self.spare_for(address) };
        self.homes.extend(share.map(|share| ((share, address), home)));
        home
    }

    fn spare_for(&mut self, from: u64) -> u64 {
        let skipped = self.used[self.next_spare..].first_zero();
        let spare = self.next_spare + skipped.expect("the inventory counted enough unused units");
        self.next_spare = spare + 1;
        let to = spare as u64 * self.unit;
        self.copies.push(UnitCopy { from, to });
        to
    }

    /// Fills the new units. Nothing points to them until a later transaction of `sequencer` does.
    /// Says whether the device could read them all.
    pub(super) fn copy(&self, storage: &Storage, sequencer: &OpSequencer) -> Result<bool> {
        for copies in self.copies.chunks(COPIES_AT_A_TIME) {
            let (mut reads, mut work) =
                (IoContext::tagged(crate::Purpose::Mover), txn::Transaction::new());
            work.set_tag(crate::Purpose::Mover);
            copies.iter().for_each(|copy| reads.read(copy.from, self.unit as usize));
            let buffers = match storage.fetch(reads) {
                Err(blockdev::Error::Read { .. }) => return Ok(false),
                outcome => outcome?,
            };
            for (copy, data) in copies.iter().zip(buffers) {
                work.write_direct(copy.to, data.freeze());
            }
            sequencer.submit_and_drain(work)?;
        }
        Ok(true)
    }
}
