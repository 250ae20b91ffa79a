//! Keeps a copy of a store away from the devices of the original.
//!
//! A label has the path of its db device, and a folder's `block` may be a link. A copy of either
//! leads to the same device. So that device records its [`Owner`], and a mount for writing by anyone
//! else is refused: always while the owner is still there, and otherwise until the user confirms it.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::files::{BLOCK_FILE, Files, device_path};
use super::labels::write_sector;
use super::twins;
use crate::blockdev::FileDevice;
use crate::format::owner::{FileId, Owner};
use crate::{Error, ErrorKind, Label, Options, Result};

/// Fails if the store is a copy that leads to a device of the original.
pub(crate) fn check(files: &Files, label: &Label, options: &Options) -> Result<()> {
    let block = device_path(&files.path);
    let [of_main, of_db] = Claim::both(files, label)?;
    if let Some(claim) = of_main {
        let device = block.canonicalize().map_err(Error::io(&block))?;
        let still_uses_it = |last: &Path| is_same(&last.join(BLOCK_FILE), &block);
        claim.check(&device, still_uses_it, options.adopt_devices)?;
    }
    if let Some((claim, recorded)) = of_db.zip(label.db_device.as_ref()) {
        let db_path = options.db_device.as_ref().unwrap_or(&recorded.path);
        let still_uses_it = |last: &Path| uses_db_device(last, db_path, label, options);
        // A block device's node is made anew at each boot.
        let is_confirmed = options.adopt_devices || options.db_device.is_some() || !block.is_file();
        claim.check(db_path, still_uses_it, is_confirmed)?;
    }
    Ok(())
}

/// Makes the store the owner of its devices. Call this once they are known to match.
pub(crate) fn record(files: &Files, label: &Label) -> Result<()> {
    Claim::both(files, label)?.into_iter().flatten().try_for_each(Claim::record)
}

/// A device, and the owner that it is about to get.
struct Claim<'a> {
    device: &'a FileDevice,
    label: &'a Label,
    owner: Owner,
}

impl<'a> Claim<'a> {
    /// For the main device and the db device, if a copy would lead to them.
    fn both(Files { path, main, db }: &'a Files, label: &'a Label) -> Result<[Option<Self>; 2]> {
        let block = device_path(path);
        let of_main = (path.is_dir() && block.is_symlink()).then(|| Self::new(main, label, path));
        let of_db = db.as_ref().map(|db| Self::new(db, label, &block));
        Ok([of_main.transpose()?, of_db.transpose()?])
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
        Owner::decode(
            &twins::read(self.device, &self.label.header.owners()).ok()?.sector,
            self.label,
        )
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

    fn record(self) -> Result<()> {
        let sector = self.owner.encode(self.label);
        if self.last_owner() == Owner::decode(&sector, self.label) {
            return Ok(());
        }
        write_sector(self.device, &self.label.header.owners(), &sector)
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
pub(crate) fn is_same(one: &Path, other: &Path) -> bool {
    let identity = |found: Metadata| match found.file_type().is_block_device() {
        true => (found.rdev(), None),
        false => (found.dev(), Some(found.ino())),
    };
    let [one, other] = [one, other].map(|path| path.metadata().ok().map(identity));
    one.is_some() && one == other
}
