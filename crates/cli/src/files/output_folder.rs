//! A folder that nothing is written outside of.
//!
//! A path is walked one part at a time from an open folder, never through a symbolic link. Each
//! file is new and is renamed into place, so a hard link to one elsewhere is not written through.
//! Where a folder does not allow that, an old file is overwritten only if it has no other name.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore::Escaped;
use bluestore_archive::file_info::FileInfo;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{FileStat, Mode, SFlag, dev_t, fstat, fstatat, mkdirat};
use nix::unistd::syncfs;

use super::draft::{Draft, Old};
use super::special;
use super::store_files::{StoreFiles, file_type};
use crate::console::text::escaped;

const PRIVATE_FOLDER: u32 = 0o700;

pub(crate) struct OutputFolder {
    root: OwnedFd,
    store_files: StoreFiles,
    /// A folder on each filesystem that was written to.
    filesystems: BTreeMap<dev_t, OwnedFd>,
}

impl OutputFolder {
    pub(crate) fn open(path: &Path, store_files: StoreFiles) -> Result<Self> {
        path.ancestors().try_for_each(|folder| store_files.check(folder))?;
        let created = DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER).create(path);
        let root = created.and_then(|()| File::open(path));
        let root = root.with_context(|| format!("cannot create the folder {}", escaped(path)))?;
        Ok(Self { root: root.into(), store_files, filesystems: BTreeMap::new() })
    }

    /// Creates the file at `path`, or replaces one of its type. A regular one needs `fill` to succeed.
    pub(crate) fn write(
        &mut self,
        path: &[u8],
        kept: &FileInfo,
        fill: impl FnOnce(&File) -> Result<()>,
    ) -> Result<()> {
        let parts: Vec<_> = path.split(|&byte| byte == b'/').collect();
        let is_plain = |part: &&[u8]| !matches!(*part, b"" | b"." | b"..") && !part.contains(&0);
        let (&name, folders) = parts
            .split_last()
            .filter(|_| parts.iter().all(is_plain))
            .context("its name is not a plain path within a folder: get it without -r")?;
        let folder =
            folders.iter().try_fold(self.root.try_clone()?, |at, name| self.enter(&at, name))?;
        let old =
            self.check(&folder, name, kept.special().map_or(SFlag::S_IFREG, special::type_of))?;
        if let Entry::Vacant(filesystem) = self.filesystems.entry(fstat(&folder)?.st_dev) {
            filesystem.insert(folder.try_clone()?);
        }
        if let Some(special) = kept.special() {
            return special::create(&folder, name, special, kept).map_err(cannot_create(name));
        }
        let draft = Draft::create(folder, name, old.map(|found| Old { found, opened: None }));
        let draft = draft.with_context(|| format!("cannot create {}", Escaped::new(name)))?;
        fill(&draft.file)?;
        draft.finish(kept).with_context(|| format!("cannot write {}", Escaped::new(name)))
    }

    /// Makes all the files durable, at far less cost than a sync of each.
    pub(crate) fn sync(&self) -> Result<()> {
        let synced = self.filesystems.values().try_for_each(syncfs);
        synced.map_err(io::Error::from).context("cannot write the files to the disk")
    }

    fn enter(&self, folder: &OwnedFd, name: &[u8]) -> Result<OwnedFd> {
        if self.check(folder, name, SFlag::S_IFDIR)?.is_none() {
            mkdirat(folder, name, Mode::from_bits_truncate(PRIVATE_FOLDER))
                .map_err(cannot_create(name))?;
        }
        let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        openat(folder, name, flags, Mode::empty()).map_err(cannot_create(name))
    }

    /// What has this `name`, if anything. It must be of the `wanted` type and not the store's.
    fn check(&self, folder: &OwnedFd, name: &[u8], wanted: SFlag) -> Result<Option<FileStat>> {
        let found = match fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => return Ok(None),
            found => found.map_err(cannot_create(name))?,
        };
        let what = match file_type(&found) {
            SFlag::S_IFLNK => "a symbolic link",
            SFlag::S_IFDIR => "a folder",
            SFlag::S_IFREG => "a file",
            _ => "a special file",
        };
        ensure!(file_type(&found) == wanted, "{what} named {} is in the way", Escaped::new(name));
        self.store_files.check_file(&found, Escaped::new(name)).map(|()| Some(found))
    }
}

fn cannot_create(name: &[u8]) -> impl FnOnce(Errno) -> anyhow::Error {
    move |errno| {
        anyhow::Error::new(io::Error::from(errno))
            .context(format!("cannot create {}", Escaped::new(name)))
    }
}
