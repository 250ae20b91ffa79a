//! The file that a command is told to write, which appears whole or not at all.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bluestore_archive::file_info::FileInfo;
use nix::libc::{O_DIRECTORY, O_PATH};
use nix::sys::stat::{SFlag, fstat};

use super::draft::{Draft, Old};
use super::store_files::{StoreFiles, end_of_links, file_type, is_stdout};
use crate::console::text::escaped;
use crate::error::{Usage, is_broken_pipe};

/// Dropped unfinished, it leaves the path as it was.
pub(crate) struct OutputFile {
    pub(crate) path: PathBuf,
    pub(crate) file: File,
    /// `None` for a pipe, a device, standard output, or a file that has no name to replace.
    draft: Option<Draft>,
}

impl OutputFile {
    pub(crate) fn create(path: &Path, store_files: &StoreFiles) -> Result<Self> {
        store_files.check(path)?;
        let (file, draft) =
            open(path).with_context(|| format!("cannot create {}", escaped(path)))?;
        Ok(Self { path: path.to_owned(), file, draft })
    }

    /// Creates the file, has `fill` write it, and finishes it.
    pub(crate) fn write(
        path: &Path,
        store_files: &StoreFiles,
        fill: impl FnOnce(&File) -> Result<()>,
    ) -> Result<()> {
        let new = Self::create(path, store_files)?;
        fill(&new.file)?;
        new.finish()
    }

    /// Puts the file in its place, durably.
    pub(crate) fn finish(self) -> Result<()> {
        let finish = || {
            sync_if_stored(&self.file)?;
            let Some(draft) = self.draft else { return anyhow::Ok(()) };
            draft.finish(&FileInfo::default())?;
            // A folder may let us write and not read.
            Ok(File::open(place_of(&self.path)?.0).map_or(Ok(()), |folder| folder.sync_all())?)
        };
        finish().with_context(|| format!("cannot write {}", escaped(&self.path)))
    }
}

fn open(path: &Path) -> Result<(File, Option<Draft>)> {
    // Opening the old file also shows that the user may write it.
    let old = match File::options().write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        opened => {
            let file = opened?;
            let found = fstat(&file).map_err(io::Error::from)?;
            if file_type(&found) != SFlag::S_IFREG {
                return Ok((file, None));
            }
            if found.st_nlink == 0 || is_stdout(path) {
                // Or old bytes would show through the holes of the new content.
                file.set_len(0)?;
                return Ok((file, None));
            }
            Some(Old { found, opened: Some(file) })
        }
    };
    let (folder, name) = place_of(path)?;
    let folder = File::options().read(true).custom_flags(O_PATH | O_DIRECTORY).open(folder)?;
    let draft = Draft::create(folder.into(), &name, old)?;
    Ok((draft.file.try_clone()?, Some(draft)))
}

/// The folder in which `path` ends up after any symbolic links, and its name there.
fn place_of(path: &Path) -> io::Result<(PathBuf, Vec<u8>)> {
    let mut folder = std::path::absolute(end_of_links(path))?.into_os_string().into_vec();
    let name = folder.split_off(folder.iter().rposition(|&byte| byte == b'/').unwrap_or(0) + 1);
    Ok((OsString::from_vec(folder).into(), name))
}

/// Takes a broken pipe for success if `path` is standard output by another name.
pub(crate) fn excuse_closed_stdout(path: &Path, written: Result<()>) -> Result<()> {
    match written {
        Err(error) if is_broken_pipe(&error) && is_stdout(path) => Ok(()),
        written => written,
    }
}

/// Whoever has a copy may destroy the original next. Pipes and terminals cannot be synced.
pub(crate) fn sync_if_stored(file: &File) -> io::Result<()> {
    let kind = file.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() { file.sync_all() } else { Ok(()) }
}

const COMPRESSED: &[&str] = &[
    "br", "bz", "bz2", "bzip2", "gz", "gzip", "lz", "lz4", "lzma", "lzo", "svgz", "sz", "taz",
    "tb2", "tbz", "tbz2", "tgz", "tlz", "txz", "tz", "tz2", "tzo", "tzst", "xz", "z", "zst",
    "zstd",
];
const ENCRYPTED: &[&str] = &["age", "asc", "enc", "gpg", "pgp"];
const OTHER_ARCHIVES: &[&str] = &["7z", "cab", "cpio", "iso", "jar", "rar", "squashfs", "zip"];
const OTHER_PICTURES: &[&str] =
    &["avif", "bmp", "eps", "gif", "jpeg", "jpg", "pdf", "png", "ps", "tif", "tiff", "webp"];

/// What a command is about to write.
#[derive(Clone, Copy)]
pub(crate) enum Content {
    Archive,
    Svg,
    Metrics,
    Trace,
}

/// Refuses a name that promises a format which the command does not write. Only well-known
/// extensions are refused, since `backup.monday` or `run.1` promises nothing.
pub(crate) fn check_extension(path: &Path, content: Content) -> Result<(), Usage> {
    // What reads a pipe may well make what the name says.
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Ok(());
    }
    let (writer, format) = match content {
        Content::Archive => ("export", "a plain tar archive"),
        Content::Svg => ("--svg", "SVG"),
        Content::Metrics => ("--metrics", "JSON or Prometheus text"),
        Content::Trace => ("--trace", "JSON"),
    };
    let is_any =
        |extensions: &[&str]| extensions.iter().any(|extension| has_extension(path, extension));
    let (problem, filter) = if is_any(COMPRESSED) {
        ("does not compress", Some("gzip"))
    } else if is_any(ENCRYPTED) {
        ("does not encrypt", Some("gpg -c"))
    } else if is_any(OTHER_ARCHIVES) || is_any(OTHER_PICTURES) {
        ("does not convert", None)
    } else {
        return Ok(());
    };
    let advice = match (content, filter) {
        (Content::Archive, Some(filter)) => {
            format!("pipe it, as in `bluestore export STORE | {filter} > FILE`")
        }
        _ => "choose another name".to_owned(),
    };
    Err(Usage(format!("{writer} {problem}, so {} would hold {format}: {advice}", escaped(path))))
}

/// Whether the file's name ends in a dot and `extension`, in any letter case.
pub(crate) fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case(extension))
}
