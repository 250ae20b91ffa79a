//! `bluestore import`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::archive::{reader, unpacked};
use crate::args::file::named_file;
use crate::args::name;
use crate::error::Usage;
use crate::files::input;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::Selection;
use crate::service::client::Client;

/// Read an archive that `export` wrote, or an ordinary tar, into a store
///
/// Objects of the same name are replaced, and others stay. A collection takes the archive's
/// compression. Each object arrives whole or not at all.
///
/// Of an ordinary tar, each file becomes an object, with its mode and time as `put -r` keeps them.
/// The first folder of its path is the collection, unless --into names one.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore mkfs restored --size 10G && bluestore import restored backup.tar
  gunzip < backup.tar.gz | bluestore import restored
  bluestore import store source.tar --into code/v1")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The archive to read, or - for standard input, which is the default; or the folder of an
    /// unpacked backup
    file: Option<PathBuf>,

    /// Where an ordinary tar's files go: COLLECTION, or COLLECTION/PREFIX
    #[arg(long, value_name = "COLLECTION", value_parser = name::selection())]
    into: Option<Selection>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let path = named_file(&args.file);
    let is_typed = path.is_none() && io::stdin().is_terminal();
    ensure!(!is_typed, Usage("name the archive's FILE, or pipe it in".into()));
    let Args { store, into, .. } = &args;
    let into = into.clone().map(Selection::into_folder);
    if let Some(folder) = path.filter(|path| path.is_dir()) {
        let usage = "the archive is a file, or a folder with @archive.json, and comes last: \
                     `bluestore import STORE FILE`";
        ensure!(unpacked::is_backup(folder), Usage(usage.into()));
        let read = |client: &Client<'_>| unpacked::read(client, folder, into.as_ref());
        return store.with_client_from(streaming_options(), read);
    }
    let file = input::open(path, &store.store_files())?;
    store.with_client_from(streaming_options(), |client| reader::read(client, file, into.as_ref()))
}
