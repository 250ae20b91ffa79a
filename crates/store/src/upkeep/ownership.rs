//! Keeps a copy of a store away from the devices of the original.
//!
//! A label has the path of its db device, and a folder's `block` may be a link. A copy of either
//! leads to the same device. So that device records its [`Owner`], and a mount for writing by anyone
//! else is refused: always while the owner is still there, and otherwise until the user confirms it.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::header::{read_sector, write_sector};
use super::paths::{BLOCK_FILE, device_path};
use crate::blockdev::FileDevice;
use crate::format::owner::{FileId, Owner};
use crate::{Error, ErrorKind, Label, Options, Result};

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
            let device = block.canonicalize().map_err(Error::io(&block))?;
            let still_uses_it = |last: &Path| is_same(&last.join(BLOCK_FILE), &block);
            claim.check(&device, still_uses_it, options.adopt_devices)?;
        }
        if let Some((db, recorded)) = db.zip(label.db_device.as_ref()) {
            let db_path = options.db_device.as_ref().unwrap_or(&recorded.path);
            let claim = claims.push_mut(Self::new(db, label, &block)?);
            let still_uses_it = |last: &Path| uses_db_device(last, db_path, label, options);
            // A block device's node is made anew at each boot.
            let is_confirmed =
                options.adopt_devices || options.db_device.is_some() || !block.is_file();
            claim.check(db_path, still_uses_it, is_confirmed)?;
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

    /// A path proves nothing: the owner may have been renamed, and a copy put in its place.
    fn check(
        &self,
        device: &Path,
        still_uses_it: impl FnOnce(&Path) -> bool,
        is_confirmed: bool,
    ) -> Result<()> {
        let Some(Owner { path: last, file }) = self.last_owner() else { return Ok(()) };
        let device = device.to_owned();
        if !is_same(&last, &self.owner.path) && still_uses_it(&last) {
            Err(ErrorKind::SharedWithOriginal { original: last, device }.into())
        } else if file != self.owner.file && !is_confirmed {
            Err(ErrorKind::MovedOrCopied { last, device }.into())
        } else {
            Ok(())
        }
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
