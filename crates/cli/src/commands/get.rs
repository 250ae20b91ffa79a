use std::fs::File;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use indicatif::ProgressBar;

use crate::args::{self, Selection};
use crate::mount::{self, StoreArgs};
use crate::new_file::NewFile;
use crate::{output, pieces, progress, tree};

/// Copy an object to a file, or many objects into a folder
///
/// Every block is checked against its checksum. A named file keeps its holes, and replaces an old
/// one only once it is whole.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore get store photos/cat.jpg cat.jpg
  bluestore get store disks/vm --offset 4k --length 512 | xxd
  bluestore get -r store photos/2024 restored")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME; with -r, COLLECTION or COLLECTION/PREFIX
    #[arg(value_name = "OBJ", value_parser = args::selection())]
    object: Selection,

    /// The file to write, or - for standard output, which is the default; with -r, the folder
    file: Option<PathBuf>,

    /// Start at this byte
    #[arg(long, value_name = "N", value_parser = args::size)]
    offset: Option<u64>,

    /// Copy at most this many bytes
    #[arg(long, value_name = "N", value_parser = args::size)]
    length: Option<u64>,

    /// Write each object to the path that its name spells within the folder
    #[arg(short, long, requires = "file", conflicts_with_all = ["offset", "length"])]
    recursive: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.recursive {
        return tree::get(&args.store, &args.object.into_folder(), tree::folder(&args.file)?);
    }
    let object = args.object.into_object()?;
    args.store.with_store_from(mount::streaming(), |store| {
        let size = store.stat(&object.collection, &object.name)?.size;
        let start = args.offset.unwrap_or(0).min(size);
        let len = args.length.unwrap_or(size).min(size - start);

        let range = start..start + len;
        let progress = |out: &File| match out.is_terminal() {
            true => ProgressBar::hidden(),
            false => progress::bytes("reading", Some(len)),
        };
        let Some(path) = args::named_file(&args.file) else {
            let out = output::raw_stdout()?;
            return pieces::save_dense(store, &object, range, &out, &progress(&out));
        };
        NewFile::write(path, &args.store.guard(), |out| match out.metadata()?.is_file() {
            true => pieces::save_sparse(store, &object, range, out, &progress(out)),
            false => pieces::save_dense(store, &object, range, out, &progress(out)),
        })
    })
}
