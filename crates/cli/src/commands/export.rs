//! `bluestore export`.

use std::fs::File;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bluestore::Writable;
use bluestore_archive::Export;

use crate::args::file::named_file;
use crate::console::{progress, stdout};
use crate::error::{ClosedStdout, Usage, from_archive};
use crate::files::extension::{self, Content};
use crate::files::output_file::{OutputFile, sync_if_stored};
use crate::mount::store_args::{StoreArgs, streaming_options};

/// Write the whole store as a tar archive
///
/// It holds collections and their settings, data without its holes, attributes and omaps, all as of
/// one moment. Data that clones share is written once, and is shared again after `import`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore export store backup.tar
  bluestore export store | gzip > backup.tar.gz")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The archive to write, or - for standard output, which is the default
    file: Option<PathBuf>,

    /// Write each clone's data in full, in the archive format 1 that every release imports
    #[arg(long)]
    plain: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let path = named_file(&args.file);
    path.map_or(Ok(()), |path| extension::check(path, Content::Archive))?;
    args.store.open(streaming_options(), |store| {
        let write = |out: &File| write(&**store, out, args.plain);
        match path {
            Some(path) => OutputFile::write(path, &args.store.store_files(), write),
            None => write(&stdout::raw()?).map_err(ClosedStdout::if_broken_pipe),
        }
    })
}

fn write(store: &dyn Writable, out: &File, plain: bool) -> Result<()> {
    ensure!(!out.is_terminal(), Usage("an archive is not for a terminal: name a FILE".into()));
    let snapshot = store.snapshot(None)?;
    let progress = progress::bytes("exporting", Some(store.statfs()?.stored));
    let count = |bytes| progress.inc(bytes);
    Export::new(&*snapshot).plain(plain).on_progress(&count).write(out).map_err(from_archive)?;
    sync_if_stored(out).context("cannot write the archive")
}
