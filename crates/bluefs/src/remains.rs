//! Reads a file system past damage that its redundancy does not cover.

use bluestore_blockdev::Purpose;

use crate::anchor;
use crate::audit::Subject;
use crate::catalog::Catalog;
use crate::disks::{Disks, is_unreadable};
use crate::error::{Damage, Error, Result};
use crate::extent::{BLOCK, Layout};
use crate::format::op::Op;
use crate::log_image::{Image, Snapshot, is_damage};
use crate::replay::{Replayed, apply_one, replay};
use crate::volume::Volume;

/// What is left of a file system whose log is damaged in both copies. Reading it writes nothing.
///
/// These are the files that the log still names, whether or not
/// [`BlueFs::mount`](crate::BlueFs::mount) accepts it.
///
/// If there is [damage](Self::damage), files may be missing, short or long since removed. Where a
/// file cannot be rebuilt, it holds what the device gave, or zeros. So this is of use only for
/// files with checksums of their own.
#[derive(Debug)]
pub struct Remains {
    disks: Disks,
    catalog: Catalog,
    damage: Option<Damage>,
}

impl Remains {
    /// Replays every part of the log that is whole. One of the superblocks must be.
    pub fn find(volume: Volume) -> Result<Self> {
        let disks = Disks::new(volume)?;
        let damage = match replay(&disks) {
            Ok(Replayed { catalog, doubt, .. }) => {
                return Ok(Self { disks, catalog, damage: doubt });
            }
            Err(Error::Damaged(damage)) => damage,
            Err(error) if is_unreadable(&error) => Damage::Unreadable,
            Err(error) => return Err(error),
        };
        Ok(Self { catalog: replay_past_damage(&disks)?, disks, damage: Some(damage) })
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
        let (file, mut bytes) = (&self.catalog.files()[id], Vec::new());
        for subject in Subject::all(&file.map, file.len, &(0..file.len)) {
            let audit = subject.audit(&self.disks, u64::MAX, Purpose::Other)?;
            bytes.extend_from_slice(audit.as_found(&subject.range));
        }
        Ok(bytes)
    }
}

/// Applies every operation that is readable and still makes sense.
fn replay_past_damage(disks: &Disks) -> Result<Catalog> {
    let (superblock, mut catalog) = (anchor::read(disks)?, Catalog::new(disks.volume.unit));
    let mut apply = |mut ops: &[u8]| {
        while let Ok(op) = Op::decode(&mut ops) {
            // It may speak of a file that only the damaged part had.
            let _ = apply_one(&disks.volume, &mut catalog, op);
        }
    };
    let copies = match Snapshot::read(disks, &superblock) {
        Ok(snapshot) => {
            apply(snapshot.ops());
            snapshot.copies
        }
        Err(error) if is_damage(&error) => {
            superblock.firsts().into_iter().map(|first| Layout::from_iter([first])).collect()
        }
        Err(error) => return Err(error),
    };
    let end = copies.iter().map(Layout::bytes).max().unwrap_or(0);
    let end = superblock.end.map_or(end, |sealed| end.min(sealed / BLOCK * BLOCK));
    let image = Image::read(disks, superblock.segment, &copies, end)?;
    (0..end).step_by(BLOCK as usize).filter_map(|at| image.record_at(at)).for_each(apply);
    Ok(catalog)
}
