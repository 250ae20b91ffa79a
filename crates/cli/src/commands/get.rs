//! `bluestore get`.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bluestore::{Bytes, Readable};
use bluestore_archive::ObjectName;
use bluestore_archive::bulk::read_data;
use bluestore_archive::file_info::FileInfo;
use indicatif::ProgressBar;

use crate::args::{byte_count, named_file, named_folder, parse_selection};
use crate::console::progress::{self, Tally};
use crate::console::stdout;
use crate::error::{ClosedStdout, store_error};
use crate::files::output_file::{OutputFile, excuse_closed_stdout};
use crate::files::output_folder::OutputFolder;
use crate::mount::args::{StoreArgs, streaming_options};
use crate::names::Selection;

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
    #[arg(value_name = "OBJ", value_parser = parse_selection())]
    object: Selection,

    /// The file to write, or - for standard output, which is the default; with -r, the folder
    file: Option<PathBuf>,

    /// Start at this byte
    #[arg(long, value_name = "N", value_parser = byte_count)]
    offset: Option<u64>,

    /// Copy at most this many bytes
    #[arg(long, value_name = "N", value_parser = byte_count)]
    length: Option<u64>,

    /// Write each object to the path that its name spells within the folder, with the type, mode
    /// and time that `put -r` kept
    #[arg(short, long, requires = "file", conflicts_with_all = ["offset", "length"])]
    recursive: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.recursive {
        return get_folder(&args.store, &args.object.into_folder(), named_folder(&args.file)?);
    }
    let object = args.object.clone().into_object()?;
    args.store.open(streaming_options(), |store| {
        get(&*store.snapshot(Some(&object.collection))?, &object, &args)
    })
}

fn get(view: &dyn Readable, object: &ObjectName, args: &Args) -> Result<()> {
    let size = view.stat(&object.collection, &object.name)?.size;
    if size == 0
        && let Some(special) = FileInfo::read(view, object)?.special()
    {
        bail!("{object} is a {}, and has no data: `get -r` restores it", special.type_name());
    }
    let start = args.offset.unwrap_or(0).min(size);
    let len = args.length.unwrap_or(size).min(size - start);

    let range = start..start + len;
    let progress = |out: &File| match out.is_terminal() {
        true => ProgressBar::hidden(),
        false => progress::bytes("reading", Some(len)),
    };
    let Some(path) = named_file(&args.file) else {
        let out = stdout::raw()?;
        let saved = save_dense(view, object, range, &out, &progress(&out));
        return saved.map_err(ClosedStdout::if_broken_pipe);
    };
    let saved =
        OutputFile::write(path, &args.store.store_files(), |out| match out.metadata()?.is_file() {
            true => save_sparse(view, object, range, out, &progress(out)),
            false => save_dense(view, object, range, out, &progress(out)),
        });
    excuse_closed_stdout(path, saved)
}

/// `get -r`: writes objects to the paths that their names spell.
fn get_folder(args: &StoreArgs, selection: &Selection, folder: &Path) -> Result<()> {
    args.open(streaming_options(), |store| {
        let view = &*store.snapshot(Some(&selection.collection))?;
        selection.check_exists(view)?;
        let mut target = OutputFolder::open(folder, args.store_files())?;
        let mut tally = Tally::new("reading");
        for name in selection.names(view) {
            let path = &name?[selection.prefix().len()..];
            let object = selection.object(path);
            match get_file(view, &object, path, &mut target, &tally) {
                Ok(()) => tally.succeed(),
                Err(error) if store_error(&error).is_some() => tally.fail(&error),
                Err(error) => tally.fail(&error.context(object.to_string())),
            }
        }
        target.sync()?;
        tally.finish()
    })
}

fn get_file(
    view: &dyn Readable,
    object: &ObjectName,
    path: &[u8],
    target: &mut OutputFolder,
    tally: &Tally,
) -> Result<()> {
    let ObjectName { collection, name } = object;
    let size = view.stat(collection, name)?.size;
    let kept = FileInfo::read(view, object)?;
    target.write(path, &kept, |file| save_sparse(view, object, 0..size, file, tally.progress()))
}

const WRITING: &str = "cannot write the output";

/// Copies `range` of the object into an empty regular file, where holes stay holes.
fn save_sparse(
    store: &dyn Readable,
    object: &ObjectName,
    range: Range<u64>,
    file: &File,
    progress: &ProgressBar,
) -> Result<()> {
    let before = progress.position();
    read_data(store, object, range.clone(), |offset, data| {
        progress.set_position(before + offset - range.start);
        file.write_all_at(&data, offset - range.start).context(WRITING)
    })?;
    progress.set_position(before + range.end - range.start);
    file.set_len(range.end - range.start).context(WRITING)
}

/// Copies `range` of the object to a stream, with zeros for the holes.
fn save_dense(
    store: &dyn Readable,
    object: &ObjectName,
    range: Range<u64>,
    out: impl Write,
    progress: &ProgressBar,
) -> Result<()> {
    let mut out = io::BufWriter::with_capacity(256 << 10, progress.wrap_write(out));
    let mut position = range.start;
    let mut write = |offset: u64, data: Bytes| {
        io::copy(&mut io::repeat(0).take(offset - position), &mut out).context(WRITING)?;
        position = offset + data.len() as u64;
        out.write_all(&data).context(WRITING)
    };
    read_data(store, object, range.clone(), &mut write)?;
    write(range.end, Bytes::new())?;
    out.flush().context(WRITING)
}
