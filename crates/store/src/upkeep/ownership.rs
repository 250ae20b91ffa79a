//! Keeps a copy of a store away from the devices of the original.
//!
//! A label has the path of its db device, and a folder's `block` may be a link. A copy of either
//! leads to the same device. So that device records its [`Owner`], and a mount for writing by anyone
//! else is refused while the owner is still there.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use super::header::{read_sector, write_sector};
use super::paths::{BLOCK_FILE, device_path};
use super::whole::bad_db_device;
use crate::blockdev::FileDevice;
use crate::format::owner::{FileId, Owner};
use crate::{DbDeviceProblem, Error, ErrorKind, Label, Options, Result};

/// A device, and the owner that it is about to get.
pub(crate) struct Claim<'a> {
    device: &'a FileDevice,
    label: &'a Label,
    owner: Owner,
}

impl<'a> Claim<'a> {
    /// For each device of the store at `path` that a copy would lead to. Fails if this is such a copy.
    pub(crate) fn all(
        path: &Path,
        (main, db): (&'a FileDevice, Option<&'a FileDevice>),
        label: &'a Label,
        options: &Options,
    ) -> Result<Vec<Self>> {
        let (block, mut claims) = (device_path(path), Vec::new());
        if path.is_dir() && block.is_symlink() {
            let claim = claims.push_mut(Self::new(main, label, path)?);
            if let Some(last) = claim.other_owner()
                && is_same(&last.path.join(BLOCK_FILE), &block)
            {
                return Err(shared(last, block.canonicalize().map_err(Error::io(&block))?));
            }
        }
        if let Some((db, recorded)) = db.zip(label.db_device.as_ref()) {
            let db_path = options.db_device.as_ref().unwrap_or(&recorded.path);
            let claim = claims.push_mut(Self::new(db, label, &block)?);
            match claim.other_owner() {
                Some(last) if uses_db_device(&last.path, db_path, label, options) => {
                    return Err(shared(last, db_path.clone()));
                }
                // The original may only have been renamed. A block device gets new names by itself.
                Some(Owner { path: last, file })
                    if file != claim.owner.file
                        && block.is_file()
                        && options.db_device.is_none() =>
                {
                    return Err(bad_db_device(
                        db_path,
                        DbDeviceProblem::UsedByAnotherFile { last },
                    ));
                }
                _ => {}
            }
        }
        Ok(claims)
    }

    fn new(device: &'a FileDevice, label: &'a Label, owner: &Path) -> Result<Self> {
        let path = owner.canonicalize().map_err(Error::io(owner))?;
        let found = path.metadata().map_err(Error::io(owner))?;
        let born = found.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let file = FileId { inode: found.ino(), born: born.map_or(0, |it| it.as_nanos() as u64) };
        Ok(Self { device, label, owner: Owner { path, file } })
    }

    /// A sector that cannot be read is written anew. It must not cost the store.
    fn last_owner(&self) -> Option<Owner> {
        Owner::decode(&read_sector(self.device, self.label.header().owner()).ok()?, self.label)
    }

    /// The last owner, unless its path now leads to us.
    fn other_owner(&self) -> Option<Owner> {
        self.last_owner().filter(|last| !is_same(&last.path, &self.owner.path))
    }

    /// Call this once the devices are known to match.
    pub(super) fn record(self) -> Result<()> {
        let sector = self.owner.encode(self.label);
        if self.last_owner() == Owner::decode(&sector, self.label) {
            return Ok(());
        }
        write_sector(self.device, &[self.label.header().owner()], &sector)
    }
}

fn shared(original: Owner, device: PathBuf) -> Error {
    ErrorKind::SharedWithOriginal { original: original.path, device }.into()
}

/// Whether `main` is a main device of the same store as `label`, whose db device is the one at `db`.
fn uses_db_device(main: &Path, db: &Path, label: &Label, options: &Options) -> bool {
    let device = FileDevice::open_read_only(main, &options.device);
    let theirs = device.ok().and_then(|device| Label::read(&device).ok());
    let theirs = theirs.filter(|theirs| theirs.uuid == label.uuid).and_then(|it| it.db_device);
    theirs.is_some_and(|theirs| is_same(&theirs.path, db))
}

/// Whether two paths lead to one file, folder or block device.
pub(super) fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |found: Metadata| match found.file_type().is_block_device() {
        true => (found.rdev(), None),
        false => (found.dev(), Some(found.ino())),
    };
    let [one, other] = [one, other].map(|path| path.metadata().ok().map(identity));
    one.is_some() && one == other
}
