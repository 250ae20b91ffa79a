//! The numbers that name collections, objects, and what clones share.

use std::num::NonZeroU64;

use bluestore_purpose::CollectionNumber;
use serde::{Deserialize, Serialize};

/// A number that a store gives out once. The types below say what for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u64")]
pub(crate) struct Id(pub(crate) NonZeroU64);

impl TryFrom<u64> for Id {
    type Error = &'static str;

    fn try_from(number: u64) -> Result<Self, Self::Error> {
        Self::new(number).ok_or("no store gives out this id")
    }
}

impl Id {
    /// No store counts this far, so such an id is damage, and a repair need not skip past it.
    const END: u64 = 1 << 61;

    pub(crate) fn new(number: u64) -> Option<Self> {
        NonZeroU64::new(number).filter(|_| number < Self::END).map(Self)
    }

    pub(crate) fn bytes(self) -> [u8; 8] {
        self.0.get().to_be_bytes()
    }

    /// The id that a key starts with, and the rest.
    pub(crate) fn split(key: &[u8]) -> Option<(Self, &[u8])> {
        let (id, rest) = key.split_first_chunk()?;
        Some((Self::new(u64::from_be_bytes(*id))?, rest))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CollectionId(pub(crate) Id);

impl CollectionId {
    pub(crate) fn number(self) -> CollectionNumber {
        CollectionNumber(self.0.0)
    }

    /// A name for the collection if its record is lost.
    pub(crate) fn lost_and_found(self, is_taken: impl Fn(&str) -> bool) -> String {
        let mut name = format!("lost+found-{}", self.0.0);
        while is_taken(&name) {
            name.push('+');
        }
        name
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ObjectId(pub(crate) Id);

/// Names the row that counts the users of some cloned space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ShareId(pub(crate) Id);

/// Starts the keys of the shards and nodes that one object wrote between two clones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LayerId(pub(crate) Id);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct AccountId(pub(crate) Id);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct FamilyId(pub(crate) Id);
