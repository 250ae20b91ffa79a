//! `bluestore put`.

mod folder;

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bluestore::{Limit, Query, Transaction, Writable};
use bluestore_archive::{ObjectName, private_temporary_file};
use bluestore_remote::{Access, Client, device_of};
use indicatif::ProgressBar;
use nix::libc::O_NONBLOCK;

use crate::args::{byte_count, named_file, named_folder, parse_selection};
use crate::console::progress;
use crate::error::Usage;
use crate::files::input::{self, Chunk, Chunks, write_chunks};
use crate::mount::args::{StoreArgs, streaming_options};
use crate::names::{Selection, check_target, starts_a_path};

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
    #[arg(value_name = "OBJ", value_parser = parse_selection())]
    object: Selection,

    /// The file to read, or - for standard input, which is the default; with -r, the folder
    file: Option<PathBuf>,

    /// Write into the object from this byte on, and keep the rest; atomic for each 4 MiB
    #[arg(long, value_name = "N", value_parser = byte_count)]
    offset: Option<u64>,

    /// Make a hole of each 4 KiB block of zeros, as for a disk image from a pipe
    #[arg(long)]
    sparse: bool,

    /// Empty the object if a pipe or standard input brings nothing
    #[arg(short, long)]
    force: bool,

    /// Store each file under the folder, named by its path within it, with its type, mode and time
    #[arg(short, long, requires = "file", conflicts_with = "offset")]
    recursive: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    if args.recursive {
        let folder = named_folder(&args.file)?;
        return folder::put(&args.store, &args.object.into_folder(), folder, args.sparse);
    }
    let object = args.object.into_object()?;
    check_target(&object)?;
    let input = input::open(named_file(&args.file), &args.store.store_files())?;
    let may_be_mistake = args.file.is_none() && may_be_file(&object, &input)?;
    let needs_data = !args.force
        && args.offset.is_none()
        && input::may_be_empty_by_accident(named_file(&args.file), &input)?;
    let source = Chunks::new(input)?;
    let (expected, is_typed) = (source.expected(), source.is_typed());
    Limit::ObjectSize.check(args.offset.unwrap_or(0).saturating_add(expected.unwrap_or(0)))?;
    let mut source = source.peekable();
    ensure!(
        !may_be_mistake || source.peek().is_some(),
        Usage(format!(
            "{object} looks like a file, and standard input is empty: the order is `bluestore put \
             STORE COLLECTION/NAME FILE`; for an empty object of this name, give - as FILE"
        ))
    );
    if !is_typed {
        // In `get | filter | put`, taking the store first would make `get` fail.
        source.peek();
        if expected.is_none() && is_locked_and_not_served(&args.store.path)? {
            source = spool(source, args.sparse)?.peekable();
        }
    }

    args.store.open(streaming_options(), |store| {
        store.create_collection_if_missing(&object.collection)?;
        let progress = match is_typed {
            true => ProgressBar::hidden(),
            false => progress::bytes("storing", expected),
        };
        if needs_data && source.peek().is_none() {
            return touch_if_blank(store, &object);
        }
        if let Some(offset) = args.offset {
            write_at(store, &object, offset, source, args.sparse, &progress)?;
        } else {
            let mut upload = store.upload(&object.collection, &object.name)?;
            for chunk in source {
                let chunk = chunk?;
                progress.inc(chunk.len());
                chunk.into_part(args.sparse).upload(&mut upload)?;
            }
            drop(upload.finish()?);
        }
        Ok(store.commit(&object.collection, &Transaction::new())?)
    })
}

/// Leaves an empty object, unless that would destroy something.
fn touch_if_blank(store: &dyn Writable, object: &ObjectName) -> Result<()> {
    let (ObjectName { collection, name }, first) = (object, Query::all().limit(1));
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
    ObjectName { collection, name }: &ObjectName,
    start: u64,
    chunks: impl Iterator<Item = Result<Chunk>>,
    sparse: bool,
    progress: &ProgressBar,
) -> Result<()> {
    let mut offset = start;
    for chunk in chunks {
        let (chunk, mut transaction) = (chunk?, Transaction::new());
        let len = chunk.len();
        match chunk {
            Chunk::Data(data) if sparse => transaction.write_sparse(name, offset, data),
            Chunk::Data(data) => transaction.write(name, offset, data),
            Chunk::Hole(len) => transaction.zero(name, offset, len),
        };
        let submitted = store.submit(collection, &transaction).map(drop);
        submitted.with_context(|| format!("stopped after {} bytes", offset - start))?;
        offset += len;
        progress.inc(len);
    }
    Ok(store.submit(collection, Transaction::new().touch(name)).map(drop)?)
}

/// Whether an empty `stdin` would mean that `object` was meant as the file to read.
///
/// Scripts do name objects after paths, as in `put STORE "$f" < "$f"`, and some files are empty. So
/// the name alone proves nothing: `put STORE FILE` is a mistake only if standard input is empty too.
fn may_be_file(object: &ObjectName, stdin: &File) -> io::Result<bool> {
    let path = [object.collection.as_bytes(), b"/", &object.name].concat();
    let file_len = fs::metadata(OsStr::from_bytes(&path)).ok().map(|file| file.len());
    let is_path = starts_a_path(&object.collection);
    Ok(match stdin.metadata()?.file_type() {
        // Someone chose this file as the input.
        kind if kind.is_file() => false,
        // A terminal or /dev/null: what a command has when it is given nothing.
        kind if kind.is_char_device() => is_path || file_len.is_some_and(|len| len > 0),
        // A pipe may be carrying the file itself, which is empty.
        _ => is_path && file_len != Some(0),
    })
}

/// Whether another program has the store, and does not serve it.
fn is_locked_and_not_served(store: &Path) -> Result<bool> {
    // Without the flag, a named pipe given as the store would never open.
    let device = File::options().read(true).custom_flags(O_NONBLOCK).open(device_of(store));
    let locked = device.map(|device| device.try_lock());
    Ok(matches!(locked, Ok(Err(TryLockError::WouldBlock)))
        && Client::find(store, Access::Read)?.is_none())
}

/// Reads `input` to its end, into a temporary file, and gives the same again.
///
/// In `get | put`, `get` keeps the store until `put` has read everything. It could serve the store
/// meanwhile, but would then have to outlive `put`, and hang any caller that waits for it first.
fn spool(input: impl Iterator<Item = Result<Chunk>>, sparse: bool) -> Result<Chunks> {
    const FAILURE: &str = "the store is in use, and the input cannot wait in $TMPDIR";
    let file = private_temporary_file().context(FAILURE)?;
    let progress = progress::bytes("the store is in use; keeping the input", None);
    let input = input.inspect(|chunk| progress.inc(chunk.as_ref().map_or(0, Chunk::len)));
    write_chunks(input, &file, sparse, FAILURE)?;
    Ok(Chunks::new(file)?)
}
