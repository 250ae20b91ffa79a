//! How far a group's scrub is. A *pass* goes through all objects, a *slice* at a time.

use std::time::SystemTime;

use bluestore::Bytes;
use serde::{Deserialize, Serialize};

/// A byte of an object, which is named as it is stored. Its tables come with its first byte.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) object: Bytes,
    pub(crate) offset: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ScrubProgress {
    /// Where the next slice starts. `None` between two passes.
    pub(crate) next: Option<Place>,
    /// The slices of this pass in which replicas differed, and no majority agreed.
    pub(crate) undecided: u64,
    pub(crate) last: Option<ScrubPass>,
}

/// One that has ended.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ScrubPass {
    pub(crate) ended: SystemTime,
    pub(crate) undecided: u64,
}

/// Where a slice ends.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum SliceEnd {
    /// Wherever enough has been read.
    Anywhere,
    Before(Place),
    /// With the last object.
    Last,
}

/// What one replica has found in a slice.
#[derive(Serialize, Deserialize)]
pub(crate) struct Slice {
    /// `None` if a block could not be read.
    pub(crate) hash: Option<u64>,
    pub(crate) bytes: u64,
    pub(crate) next: Option<Place>,
}
