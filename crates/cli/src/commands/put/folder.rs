//! `put -r`: a folder's files stored under their paths.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore::Limit;
use bluestore_archive::Error;
use bluestore_archive::bulk::Batch;
use bluestore_archive::file_info::FileInfo;
use indicatif::ProgressBar;
use walkdir::WalkDir;

use crate::console::progress::Tally;
use crate::console::text::escaped;
use crate::files::draft::TEMPORARY_PREFIX;
use crate::files::input::Chunks;
use crate::files::special;
use crate::mount::args::{StoreArgs, streaming_options};
use crate::names::Selection;

pub(super) fn put(
    args: &StoreArgs,
    selection: &Selection,
    folder: &Path,
    sparse: bool,
) -> Result<()> {
    let found = folder.metadata().with_context(|| format!("cannot open {}", escaped(folder)))?;
    ensure!(found.is_dir(), "{} is not a folder: leave out -r", escaped(folder));
    args.store_files().check(folder)?;

    args.open(streaming_options(), |store| {
        let (store_files, mut tally) = (args.store_files(), Tally::new("storing"));
        let mut batch = Batch::start(store, &selection.collection)?;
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
            let skip = |why| tally.warn(format_args!("skipped {}: {why}", escaped(path)));
            let is_temporary =
                entry.file_name().as_bytes().starts_with(TEMPORARY_PREFIX.as_bytes());
            if nix::sys::stat::lstat(path).is_ok_and(|file| store_files.owns(&file)) {
                skip("it is part of the store itself");
                if kind.is_dir() {
                    walk.skip_current_dir();
                }
            } else if !kind.is_dir() && is_temporary {
                skip("it is an unfinished output");
            } else if kind.is_socket() {
                skip("it is a socket, which only its program can make again");
            } else if !kind.is_dir() {
                let object = selection.object(path.strip_prefix(folder)?.as_os_str().as_bytes());
                match put_file(&mut batch, &object.name, path, sparse, tally.progress()) {
                    Ok(()) => tally.succeed(),
                    // The store's failures would meet every other file too.
                    Err(error)
                        if error
                            .downcast_ref()
                            .is_some_and(|it| !Error::is_about_one_object(it)) =>
                    {
                        return Err(error.context(format!("stopped at {}", escaped(path))));
                    }
                    Err(error) => tally.fail(&error.context(escaped(path).to_string())),
                }
            }
        }
        batch.finish()?;
        tally.finish()
    })
}

fn put_file(
    batch: &mut Batch<'_>,
    name: &[u8],
    path: &Path,
    sparse: bool,
    progress: &ProgressBar,
) -> Result<()> {
    let found = path.symlink_metadata()?;
    Limit::ObjectName.check(name.len() as u64).and(Limit::ObjectSize.check(found.len()))?;
    let (info, mut draft) = (FileInfo::of(&found, special::read(path, &found)?), batch.draft(name));
    if info.special().is_none() {
        for chunk in Chunks::new(File::open(path)?)? {
            let chunk = chunk?;
            progress.inc(chunk.len());
            draft.add(chunk.into_part(sparse))?;
        }
    }
    info.parts().try_for_each(|part| draft.add(part))?;
    Ok(draft.publish(name)?)
}
