//! A folder that nothing is written outside of.
//!
//! A path is walked one part at a time from an open folder, never through a symbolic link. Each
//! file is new and is renamed into place, so a hard link to one elsewhere is not written through.
//! Where a folder does not allow that, an old file is overwritten only if it has no other name.

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore::Escaped;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{FileStat, Mode, SFlag, dev_t, fstat, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, syncfs, unlinkat};

use crate::console::text::escaped;
use crate::files::identity::file_type;
use crate::files::overwrite;
use crate::files::permissions::{PRIVATE_FILE, PRIVATE_FOLDER, inherit};
use crate::files::store_files::StoreFiles;
use crate::files::temporary_name::temporary_name;
use bluestore_archive::file_info::ModeAndTime;

pub(super) struct OutputFolder {
    root: OwnedFd,
    store_files: StoreFiles,
    /// A folder on each filesystem that was written to.
    filesystems: BTreeMap<dev_t, OwnedFd>,
}

impl OutputFolder {
    pub(super) fn open(path: &Path, store_files: StoreFiles) -> Result<Self> {
        path.ancestors().try_for_each(|folder| store_files.check(folder))?;
        let created = DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER).create(path);
        let root = created.and_then(|()| File::open(path));
        let root = root.with_context(|| format!("cannot create the folder {}", escaped(path)))?;
        Ok(Self { root: root.into(), store_files, filesystems: BTreeMap::new() })
    }

    /// Creates or replaces the file at `path`, if `fill` succeeds.
    pub(super) fn write(
        &mut self,
        path: &[u8],
        kept: ModeAndTime,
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
        let old = self.check(&folder, name, SFlag::S_IFREG)?;

        let written = replace(&folder, name, old, kept, fill);
        self.filesystems.entry(fstat(&folder)?.st_dev).or_insert(folder);
        written
    }

    /// Makes all the files durable, at far less cost than a sync of each.
    pub(super) fn sync(&self) -> Result<()> {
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

fn replace(
    folder: &OwnedFd,
    name: &[u8],
    old: Option<FileStat>,
    kept: ModeAndTime,
    fill: impl FnOnce(&File) -> Result<()>,
) -> Result<()> {
    let temporary = &temporary_name()[..];
    let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
    let mode = Mode::from_bits_truncate(PRIVATE_FILE);
    let overwrite = |draft, old: File| {
        overwrite::copy_over(draft, &old).context("cannot write it")?;
        // Only its owner can, and the content matters more.
        _ = kept.apply(&old);
        Ok(())
    };
    let file = match openat(folder, temporary, flags, mode) {
        Ok(file) => File::from(file),
        Err(refusal) => {
            let (old, draft) = (open_instead(folder, name, refusal)?, overwrite::draft()?);
            fill(&draft)?;
            return overwrite(draft, old);
        }
    };
    let filled = fill(&file).and_then(|()| {
        old.map_or(Ok(()), |old| inherit(&file, &old)).context("cannot write it")?;
        kept.apply(&file).context("cannot set its mode and time")?;
        // Or a power cut could take the old file and leave an empty one.
        old.map_or(Ok(()), |_| file.sync_all()).context("cannot write it")
    });
    let renamed = filled.map(|()| renameat(folder, temporary, folder, name));
    if !matches!(renamed, Ok(Ok(()))) {
        _ = unlinkat(folder, temporary, UnlinkatFlags::NoRemoveDir);
    }
    renamed?.or_else(|refusal| overwrite(file, open_instead(folder, name, refusal)?))
}

/// Opens the old file, since the folder's `refusal` keeps a new one from taking its place.
fn open_instead(folder: &OwnedFd, name: &[u8], refusal: Errno) -> Result<File> {
    let flags = OFlag::O_WRONLY | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let has_one_name = |old: &OwnedFd| {
        fstat(old).is_ok_and(|old| file_type(&old) == SFlag::S_IFREG && old.st_nlink == 1)
    };
    let old =
        overwrite::may_help(&refusal.into()).then(|| openat(folder, name, flags, Mode::empty()));
    let old = old.and_then(Result::ok).filter(has_one_name);
    old.map(File::from).ok_or_else(|| cannot_create(name)(refusal))
}

fn cannot_create(name: &[u8]) -> impl FnOnce(Errno) -> anyhow::Error {
    move |errno| {
        anyhow::Error::new(io::Error::from(errno))
            .context(format!("cannot create {}", Escaped::new(name)))
    }
}
