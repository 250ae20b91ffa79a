use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use indicatif::ProgressBar;

use crate::args::{self, Selection};
use crate::mount::{self, StoreArgs};
use crate::{output, pieces, progress, tree};

/// Copy an object to a file, or many objects into a folder
///
/// Every block is checked against its checksum. In a named file, holes stay holes.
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
    if let (true, Some(folder)) = (args.recursive, &args.file) {
        return tree::get(&args.store, &args.object.into_folder(), folder);
    }
    let object = args.object.into_object()?;
    args.store.with_store_from(mount::streaming(), |store| {
        let size = store.stat(&object.collection, &object.name)?.size;
        let start = args.offset.unwrap_or(0).min(size);
        let len = args.length.unwrap_or(size).min(size - start);

        // Only now, so that a mistyped name does not empty the file.
        let path = args::named_file(&args.file);
        let out = path.map_or_else(output::raw_stdout, |path| args.store.guard().create(path))?;
        let progress = match out.is_terminal() {
            true => ProgressBar::hidden(),
            false => progress::bytes("reading", Some(len)),
        };
        if path.is_some() && out.metadata()?.is_file() {
            pieces::save_sparse(store, &object, start..start + len, &out, &progress)
        } else {
            pieces::save_dense(store, &object, start..start + len, &out, &progress)
        }
    })
}
