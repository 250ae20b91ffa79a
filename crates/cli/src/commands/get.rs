//! `bluestore get`.

use std::fs::File;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use bluestore::Readable;
use indicatif::ProgressBar;

use crate::args::file::{named_file, named_folder};
use crate::args::{name, size};
use crate::console::{progress, stdout};
use crate::error::ClosedStdout;
use crate::files::output_file::{OutputFile, excuse_closed_stdout};
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection};
use crate::objects::download;
use crate::tree;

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
    #[arg(value_name = "OBJ", value_parser = name::selection())]
    object: Selection,

    /// The file to write, or - for standard output, which is the default; with -r, the folder
    file: Option<PathBuf>,

    /// Start at this byte
    #[arg(long, value_name = "N", value_parser = size::byte_count)]
    offset: Option<u64>,

    /// Copy at most this many bytes
    #[arg(long, value_name = "N", value_parser = size::byte_count)]
    length: Option<u64>,

    /// Write each object to the path that its name spells within the folder, with the mode and time
    /// that `put -r` kept
    #[arg(short, long, requires = "file", conflicts_with_all = ["offset", "length"])]
    recursive: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.recursive {
        return tree::get::get(&args.store, &args.object.into_folder(), named_folder(&args.file)?);
    }
    let object = args.object.clone().into_object()?;
    args.store.open(streaming_options(), |store| {
        get(&*store.stable_view(&object.collection)?, &object, &args)
    })
}

fn get(view: &dyn Readable, object: &Object, args: &Args) -> Result<()> {
    let size = view.stat(&object.collection, &object.name)?.size;
    let start = args.offset.unwrap_or(0).min(size);
    let len = args.length.unwrap_or(size).min(size - start);

    let range = start..start + len;
    let progress = |out: &File| match out.is_terminal() {
        true => ProgressBar::hidden(),
        false => progress::bytes("reading", Some(len)),
    };
    let Some(path) = named_file(&args.file) else {
        let out = stdout::raw()?;
        let saved = download::save_dense(view, object, range, &out, &progress(&out));
        return saved.map_err(ClosedStdout::if_broken_pipe);
    };
    let saved =
        OutputFile::write(path, &args.store.store_files(), |out| match out.metadata()?.is_file() {
            true => download::save_sparse(view, object, range, out, &progress(out)),
            false => download::save_dense(view, object, range, out, &progress(out)),
        });
    excuse_closed_stdout(path, saved)
}
