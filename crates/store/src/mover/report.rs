//! What a caller asks of the mover, and what it is told.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// How much a pass of the mover puts up with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum DefragEffort {
    /// It joins 256 KiB only if they are in over 24 pieces, and frees long runs only if
    /// [`health`](crate::Store::health) would ask for that.
    Worthwhile,
    /// It joins all pieces, and frees long runs until they are half of the free space.
    Thorough,
}

/// What the mover has done, in bytes. Add up those of its steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Defragged {
    /// The data that it has looked at, of [`Statfs::stored`](crate::Statfs::stored).
    pub examined: u64,
    /// What it has read, with 4 KiB for each row. Limit its rate by this.
    pub read: u64,
    /// What it has written anew, before compression.
    pub moved: u64,
    /// What it should have moved, but left for lack of free space or of long runs.
    pub left_for_space: u64,
    /// What it left since a [`Snapshot`](crate::Snapshot) or a writer was using it.
    pub left_in_use: u64,
    /// What it left since it is damaged.
    pub left_damaged: u64,
    /// Whether the pass has ended. The next step starts another.
    pub is_done: bool,
}

impl AddAssign for Defragged {
    fn add_assign(&mut self, step: Self) {
        self.examined += step.examined;
        self.read += step.read;
        self.moved += step.moved;
        self.left_for_space += step.left_for_space;
        self.left_in_use += step.left_in_use;
        self.left_damaged += step.left_damaged;
        self.is_done = step.is_done;
    }
}
