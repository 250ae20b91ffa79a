//! Reads what is left of a file system whose log is damaged. It writes nothing.

use crate::catalog::Catalog;
use crate::disks::Disks;
use crate::error::{Damage, Error, Result};
use crate::replay::{replay, replay_past_damage};
use crate::volume::Volume;

/// The files that a log still names, whether or not [`BlueFs::mount`](crate::BlueFs::mount) accepts it.
///
/// If there is [damage](Self::damage), files may be missing, short, long since removed, or hold
/// bytes that are not theirs. So this is of use only for files with checksums of their own.
#[derive(Debug)]
pub struct Remains {
    disks: Disks,
    catalog: Catalog,
    damage: Option<Damage>,
}

impl Remains {
    /// Replays every part of the log that is whole. One of the two superblocks must be.
    pub fn find(volume: Volume) -> Result<Self> {
        let disks = Disks::new(volume)?;
        let (catalog, damage) = match replay(&disks) {
            Ok(replayed) => (replayed.catalog, None),
            Err(Error::Damaged(damage)) => (replay_past_damage(&disks)?, Some(damage)),
            Err(error) => return Err(error),
        };
        Ok(Self { disks, catalog, damage })
    }

    /// The first damage in the log. With none, the files are exactly those of a mount.
    pub fn damage(&self) -> Option<Damage> {
        self.damage
    }

    /// The names of the files, in order.
    pub fn list(&self) -> Vec<String> {
        self.catalog.names().keys().cloned().collect()
    }

    /// All of a file.
    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        let id = self.catalog.names().get(name).ok_or_else(|| Error::NotFound(name.into()))?;
        let file = &self.catalog.files()[id];
        self.disks.read_range(&file.layout, 0..file.len)
    }
}
