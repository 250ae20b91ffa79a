//! `bluestore export`.

use std::fs::File;
use std::path::PathBuf;

use anyhow::Result;

use crate::archive::writer::{self, Clones};
use crate::args::file::named_file;
use crate::console::stdout;
use crate::error::ClosedStdout;
use crate::files::extension::{self, Content};
use crate::files::output_file::OutputFile;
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
    let clones = if args.plain { Clones::InFull } else { Clones::Shared };
    args.store.with_client_from(streaming_options(), |client| {
        let write = |out: &File| writer::write(client, out, clones);
        match path {
            Some(path) => OutputFile::write(path, &args.store.store_files(), write),
            None => write(&stdout::raw()?).map_err(ClosedStdout::if_broken_pipe),
        }
    })
}
