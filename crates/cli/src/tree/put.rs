//! `put -r`: a folder's files stored under their paths.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore_archive::bulk::Batch;
use bluestore_archive::file_info::FileInfo;
use indicatif::ProgressBar;
use walkdir::WalkDir;

use super::tally::Tally;
use crate::console::failure::blame_file;
use crate::console::text::escaped;
use crate::error::is_from_store;
use crate::files::chunks::Chunks;
use crate::files::temporary_name::TEMPORARY_PREFIX;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection};
use crate::objects::upload::{Content, Zeros};

pub(crate) fn put(
    args: &StoreArgs,
    selection: &Selection,
    folder: &Path,
    zeros: Zeros,
) -> Result<()> {
    let found = folder.metadata().with_context(|| format!("cannot open {}", escaped(folder)))?;
    ensure!(found.is_dir(), "{} is not a folder: leave out -r", escaped(folder));
    args.store_files().check(folder)?;

    args.open(streaming_options(), |store| {
        let (store_files, mut tally) = (args.store_files(), Tally::new("storing"));
        let mut batch = Batch::start(&**store, &selection.collection)?;
        let mut walk = WalkDir::new(folder).min_depth(1).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(error) => {
                    let what = format!("cannot list {}", escaped(error.path().unwrap_or(folder)));
                    let cause = error.into_io_error().unwrap_or(nix::Error::ELOOP.into());
                    tally.fail(&anyhow::Error::new(cause).context(what));
                    continue;
                }
            };
            let (path, kind) = (entry.path(), entry.file_type());
            if nix::sys::stat::lstat(path).is_ok_and(|file| store_files.owns(&file)) {
                tally.warn(format_args!(
                    "skipped {}: it is part of the store itself",
                    escaped(path)
                ));
                if kind.is_dir() {
                    walk.skip_current_dir();
                }
            } else if kind.is_file()
                && entry.file_name().as_bytes().starts_with(TEMPORARY_PREFIX.as_bytes())
            {
                tally.warn(format_args!("skipped {}: it is an unfinished output", escaped(path)));
            } else if kind.is_file() {
                let object = selection.object(path.strip_prefix(folder)?.as_os_str().as_bytes());
                match put_file(&mut batch, &object, path, zeros, tally.progress()) {
                    Ok(()) => tally.succeed(),
                    // The store's failures would meet every other file too.
                    Err(error) if is_from_store(&error) => {
                        return Err(error.context(format!("stopped at {}", escaped(path))));
                    }
                    Err(error) => tally.fail(&error.context(escaped(path).to_string())),
                }
            } else if !kind.is_dir() {
                tally.warn(format_args!("skipped {}: it is not a regular file", escaped(path)));
            }
        }
        batch.finish()?;
        tally.finish()
    })
}

fn put_file(
    batch: &mut Batch<'_>,
    object: &Object,
    path: &Path,
    zeros: Zeros,
    progress: &ProgressBar,
) -> Result<()> {
    let file = File::open(path)?;
    let found = file.metadata()?;
    let content = Content { chunks: Chunks::new(file)?, zeros, info: Some(FileInfo::of(&found)) };
    content.store(batch, object, found.len(), progress).map_err(blame_file)
}
