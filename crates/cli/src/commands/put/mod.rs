//! `bluestore put`.

mod forgotten_file;
mod spool;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bluestore::{Limit, Transaction};
use indicatif::ProgressBar;

use crate::args::file::{named_file, named_folder};
use crate::args::{name, size};
use crate::console::progress;
use crate::files::chunks::{Chunk, Chunks};
use crate::files::input;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection};
use crate::objects::upload::{Content, Zeros};
use crate::service::client::Client;
use crate::tree;

/// Store a file as an object, or a folder's files as objects
///
/// The object is replaced, attributes and omap included, once all of the file is in: an interrupted
/// put changes nothing. Holes stay holes. A missing collection is created.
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
    let source = Chunks::new(input)?;
    let (expected, is_typed) = (source.expected(), source.is_typed());
    Limit::ObjectSize.check(args.offset.unwrap_or(0).saturating_add(expected.unwrap_or(0)))?;
    let mut source = source.peekable();
    ensure!(!may_be_slip || source.peek().is_some(), forgotten_file::refusal(&object));
    if !is_typed {
        // In `get | filter | put`, taking the store first would make `get` fail, and its silence
        // would then replace the object.
        source.peek();
        if expected.is_none() && spool::is_needed(&args.store.path)? {
            source = spool::spool(source, zeros)?.peekable();
        }
    }

    args.store.with_client_from(streaming_options(), |client| {
        client.create_if_missing(&object.collection)?;
        let progress = match is_typed {
            true => ProgressBar::hidden(),
            false => progress::bytes("storing", expected),
        };
        let content = Content { chunks: source, zeros, attributes: Vec::new() };
        match args.offset {
            Some(offset) => write_at(client, &object, offset, content, &progress)?,
            None => content.upload(client, &object, &progress)?,
        }
        client.commit(&object.collection, &Transaction::new())
    })
}

fn write_at(
    client: &Client<'_>,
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
        let submitted = client.submit(collection, &transaction);
        submitted.with_context(|| format!("stopped after {} bytes", offset - start))?;
        offset += len;
        progress.inc(len);
    }
    client.submit(collection, Transaction::new().touch(name))
}
