//! The row that counts the users of cloned space.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::codec;
use super::keys::AccountId;
use super::layout::Layout;
use crate::{Record, Result};

/// More than a share is ever given.
const MAX_UNITS: u64 = 1024;

/// An `X` row: how many users each allocation unit of a share has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RefCounts {
    /// Who pays for the units. An earlier format's row has none.
    pub(crate) account: Option<AccountId>,
    /// In order, and as long as they can be.
    runs: Vec<Run>,
}

/// Consecutive units that have as many users each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Run {
    /// A unit's number on the device.
    first: u64,
    units: u64,
    users: u64,
}

impl Run {
    fn end(self) -> u64 {
        self.first + self.units
    }
}

impl RefCounts {
    const ENCODING: u8 = 2;

    pub(crate) fn decode(row: &[u8], layout: &Layout) -> Result<Self> {
        let old = || codec::decode_as(1, row).map(|runs| Self { account: None, runs });
        let counts = codec::decode_as(Self::ENCODING, row).or_else(old);
        Ok(counts.filter(|counts| counts.is_sound(layout)).ok_or(Record::RefCounts)?)
    }

    fn is_sound(&self, layout: &Layout) -> bool {
        let is_sound = |run: &Run| {
            (1..=MAX_UNITS).contains(&run.units)
                && (1..1 << 63).contains(&run.users)
                && layout.extent(run.first, run.units).is_some()
        };
        self.runs.iter().all(is_sound)
            && self.units() <= MAX_UNITS
            && self.runs.is_sorted_by(|a, b| a.end() <= b.first)
    }

    /// `None` if no unit has a user, and so no row should be.
    pub(crate) fn encode(&self) -> Option<Bytes> {
        let capacity = 16 + 8 * self.runs.len();
        (!self.runs.is_empty()).then(|| codec::encode_as(Self::ENCODING, self, capacity).into())
    }

    pub(crate) fn units(&self) -> u64 {
        self.runs.iter().map(|run| run.units).sum()
    }

    pub(crate) fn users(&self, address: u64, layout: &Layout) -> u64 {
        self.find(address / layout.unit).map_or(0, |index| self.runs[index].users)
    }

    pub(crate) fn add_user(&mut self, address: u64, layout: &Layout) {
        self.set(address / layout.unit, self.users(address, layout) + 1);
    }

    /// Says whether that was the unit's last user.
    pub(crate) fn remove_user(&mut self, address: u64, layout: &Layout) -> Result<bool> {
        let left = self.users(address, layout).checked_sub(1).ok_or(Record::RefCounts)?;
        self.set(address / layout.unit, left);
        Ok(left == 0)
    }

    /// The index of the run that has the unit, or else where one for it belongs.
    fn find(&self, unit: u64) -> Result<usize, usize> {
        let index = self.runs.partition_point(|run| run.end() <= unit);
        self.runs.get(index).filter(|run| run.first <= unit).map(|_| index).ok_or(index)
    }

    fn set(&mut self, unit: u64, users: u64) {
        let new = Run { first: unit, units: 1, users };
        let (replaced, old) = match self.find(unit) {
            Ok(index) => (index..index + 1, self.runs[index]),
            Err(index) => (index..index, new),
        };
        let before = Run { units: unit - old.first, ..old };
        let after = Run { first: unit + 1, units: old.end() - (unit + 1), ..old };
        let parts = [before, new, after].into_iter().filter(|run| run.units > 0 && run.users > 0);
        self.runs.splice(replaced.clone(), parts);
        let near = replaced.start.max(1)..self.runs.len().min(replaced.start + 4);
        for index in near.rev() {
            let [left, right] = [self.runs[index - 1], self.runs[index]];
            if (left.end(), left.users) == (right.first, right.users) {
                self.runs[index - 1].units += self.runs.remove(index).units;
            }
        }
    }
}
