//! `bluestore put`.

mod forgotten_file;
mod spool;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bluestore::{Limit, Query, Transaction, Writable};
use indicatif::ProgressBar;

use crate::args::file::{named_file, named_folder};
use crate::args::{name, size};
use crate::console::progress;
use crate::files::chunks::{Chunk, Chunks};
use crate::files::input;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection};
use crate::objects::upload::{Content, Zeros};
use crate::tree;

/// Store a file as an object, or a folder's files as objects
///
/// The object is replaced, attributes and omap included, once all of the file is in: an interrupted
/// put changes nothing. Holes stay holes. A missing collection is created. To copy an object, see
/// `cp`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore put store photos/cat.jpg cat.jpg
  echo patch | bluestore put store disks/vm --offset 4k
  bluestore put -r store photos/2024 ~/Pictures")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME; with -r, COLLECTION or COLLECTION/PREFIX
    #[arg(value_name = "OBJ", value_parser = name::selection())]
    object: Selection,

    /// The file to read, or - for standard input, which is the default; with -r, the folder
    file: Option<PathBuf>,

    /// Write into the object from this byte on, and keep the rest; atomic for each 4 MiB
    #[arg(long, value_name = "N", value_parser = size::byte_count)]
    offset: Option<u64>,

    /// Make a hole of each 4 KiB block of zeros, as for a disk image from a pipe
    #[arg(long)]
    sparse: bool,

    /// Empty the object if a pipe or standard input brings nothing
    #[arg(short, long)]
    force: bool,

    /// Store each file under the folder, named by its path within it, with its mode and time
    #[arg(short, long, requires = "file", conflicts_with = "offset")]
    recursive: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let zeros = if args.sparse { Zeros::Holes } else { Zeros::Stored };
    if args.recursive {
        return tree::put::put(
            &args.store,
            &args.object.into_folder(),
            named_folder(&args.file)?,
            zeros,
        );
    }
    let object = args.object.into_object()?;
    object.check_as_target()?;
    let input = input::open(named_file(&args.file), &args.store.store_files())?;
    let may_be_slip = args.file.is_none() && forgotten_file::is_suspected(&object, &input)?;
    let needs_data = !args.force
        && args.offset.is_none()
        && input::may_be_empty_by_accident(named_file(&args.file), &input)?;
    let source = Chunks::new(input)?;
    let (expected, is_typed) = (source.expected(), source.is_typed());
    Limit::ObjectSize.check(args.offset.unwrap_or(0).saturating_add(expected.unwrap_or(0)))?;
    let mut source = source.peekable();
    ensure!(!may_be_slip || source.peek().is_some(), forgotten_file::refusal(&object));
    if !is_typed {
        // In `get | filter | put`, taking the store first would make `get` fail.
        source.peek();
        if expected.is_none() && spool::is_needed(&args.store.path)? {
            source = spool::spool(source, zeros)?.peekable();
        }
    }

    args.store.open(streaming_options(), |store| {
        let store = &**store;
        store.create_collection_if_missing(&object.collection)?;
        let progress = match is_typed {
            true => ProgressBar::hidden(),
            false => progress::bytes("storing", expected),
        };
        if needs_data && source.peek().is_none() {
            return touch_if_blank(store, &object);
        }
        let content = Content { chunks: source, zeros, info: None };
        match args.offset {
            Some(offset) => write_at(store, &object, offset, content, &progress)?,
            None => content.upload(store, &object, &progress)?,
        }
        Ok(store.commit(&object.collection, &Transaction::new())?)
    })
}

/// Leaves an empty object, unless that would destroy something.
fn touch_if_blank(store: &dyn Writable, object: &Object) -> Result<()> {
    let (Object { collection, name }, first) = (object, Query::all().limit(1));
    let has_content = store.exists(collection, name)?
        && (store.stat(collection, name)?.size > 0
            || !store.attr_list(collection, name, &first)?.items.is_empty()
            || !store.omap_list(collection, name, &first)?.items.is_empty()
            || store.omap_get_header(collection, name)?.is_some());
    ensure!(!has_content, "the input is empty, so {object} is left as it is: --force empties it");
    Ok(store.commit(collection, Transaction::new().touch(name))?)
}

fn write_at(
    store: &dyn Writable,
    Object { collection, name }: &Object,
    start: u64,
    Content { chunks, zeros, .. }: Content<impl Iterator<Item = Result<Chunk>>>,
    progress: &ProgressBar,
) -> Result<()> {
    let mut offset = start;
    for chunk in chunks {
        let (chunk, mut transaction) = (chunk?, Transaction::new());
        let len = chunk.len();
        match chunk {
            Chunk::Data(data) => zeros.write(&mut transaction, name, offset, data),
            Chunk::Hole(len) => transaction.zero(name, offset, len),
        };
        let submitted = store.submit(collection, &transaction).map(drop);
        submitted.with_context(|| format!("stopped after {} bytes", offset - start))?;
        offset += len;
        progress.inc(len);
    }
    Ok(store.submit(collection, Transaction::new().touch(name)).map(drop)?)
}
