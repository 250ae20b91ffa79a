//! The commands that change objects and move no data: `rm`, `mv`, `clone`, `truncate` and `zero`.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use bluestore::{Transaction, Writable};
use bluestore_archive::ObjectName;

use crate::args::{Size, byte_count, parse_object, parse_selection};
use crate::error::Usage;
use crate::mount::args::{ObjectArgs, StoreArgs};
use crate::names::{Selection, check_target, needs_new_collection, remove_all};

/// Remove objects, with their attributes and omaps
///
/// If one of them is missing, none is removed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore rm store photos/cat.jpg photos/dog.jpg
  bluestore rm -r store photos/2024")]
pub(crate) struct RmArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The objects, as COLLECTION/NAME; with -r, COLLECTION or COLLECTION/PREFIX
    #[arg(value_name = "OBJ", value_parser = parse_selection(), required = true)]
    objects: Vec<Selection>,

    /// Remove all objects under the prefix, which is taken for a folder: `a` has `a/x`, not `ab`
    #[arg(short, long)]
    recursive: bool,
}

pub(crate) fn rm(RmArgs { store, objects, recursive }: RmArgs) -> Result<()> {
    if recursive {
        let folders: Vec<_> = objects.into_iter().map(Selection::into_folder).collect();
        return store.with(|store| remove_folders(store, &folders));
    }
    let objects = objects.into_iter().map(Selection::into_object).collect::<Result<_, _>>()?;
    store.with(|store| remove_objects(store, &objects))
}

fn remove_objects(store: &dyn Writable, objects: &BTreeSet<ObjectName>) -> Result<()> {
    let objects: Vec<_> = objects.iter().collect();
    let by_collection: Vec<_> = objects.chunk_by(|a, b| a.collection == b.collection).collect();
    // The first transaction checks itself. An object too damaged to look at must be removable.
    for ObjectName { collection, name } in by_collection.iter().skip(1).copied().flatten() {
        if store.exists(collection, name).is_ok_and(|exists| !exists) {
            store.stat(collection, name)?;
        }
    }
    by_collection.into_iter().try_for_each(|objects| {
        let mut removal = Transaction::new();
        objects.iter().for_each(|object| _ = removal.remove(&object.name));
        Ok(store.commit(&objects[0].collection, &removal)?)
    })
}

fn remove_folders(store: &dyn Writable, folders: &[Selection]) -> Result<()> {
    folders.iter().try_for_each(|folder| folder.check_exists(store))?;
    folders.iter().try_for_each(|folder| remove_all(store, folder))
}

/// Rename an object, or move it to another collection
///
/// No data is copied. A missing collection is created.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore mv store photos/cat.jpg archive/old-cat.jpg")]
pub(crate) struct MoveArgs {
    #[command(flatten)]
    ends: Ends,

    /// Replace the target if it exists
    #[arg(short, long)]
    force: bool,
}

/// Copy an object without copying its data
///
/// The two share their space until either is changed. The target is replaced, attributes and omap
/// included. It may be in another collection, which is created if it is missing.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore clone store disks/vm snapshots/vm-monday")]
pub(crate) struct CloneArgs {
    #[command(flatten)]
    ends: Ends,
}

#[derive(clap::Args)]
struct Ends {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_parser = parse_object())]
    source: ObjectName,

    /// Its new name, as COLLECTION/NAME
    #[arg(value_parser = parse_object())]
    target: ObjectName,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Original {
    Moves,
    Stays,
}

pub(crate) fn mv(MoveArgs { ends, force }: MoveArgs) -> Result<()> {
    ends.transfer(Original::Moves, force)
}

pub(crate) fn clone(CloneArgs { ends }: CloneArgs) -> Result<()> {
    ends.transfer(Original::Stays, true)
}

impl Ends {
    fn transfer(&self, original: Original, replace: bool) -> Result<()> {
        let Self { source, target, .. } = self;
        check_target(target)?;
        ensure!(source != target, Usage(format!("{source} is both source and target")));
        self.store.with(|store| {
            store.stat(&source.collection, &source.name)?;
            let mut transaction = Transaction::new();
            if needs_new_collection(store, target)? {
                transaction.create_collection();
            }
            // A clone replaces its target by itself.
            if replace && original == Original::Moves {
                transaction.vacate(&target.name);
            }
            let ObjectName { collection, name } = source;
            match original {
                Original::Moves => transaction.rename_from(collection, name, &target.name),
                Original::Stays => transaction.clone_object_from(collection, name, &target.name),
            };
            Ok(store.commit(&target.collection, &transaction)?)
        })
    }
}

/// Cut an object to a size, or extend it with a hole
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore truncate store disks/vm 20G")]
pub(crate) struct TruncateArgs {
    #[command(flatten)]
    target: ObjectArgs,

    /// The new size
    #[arg(value_parser = Size::parse_absolute)]
    size: Size,
}

pub(crate) fn truncate(TruncateArgs { target, size }: TruncateArgs) -> Result<()> {
    target.commit(|transaction, name| transaction.truncate(name, size.bytes()))
}

/// Make a range of an object read as zeros, and free its space
///
/// Like a write, this creates the object and extends it as needed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore zero store disks/vm --offset 1M --length 64k")]
pub(crate) struct ZeroArgs {
    #[command(flatten)]
    target: ObjectArgs,

    /// The first byte
    #[arg(long, value_name = "N", value_parser = byte_count)]
    offset: u64,

    /// How many bytes
    #[arg(long, value_name = "N", value_parser = byte_count)]
    length: u64,
}

pub(crate) fn zero(ZeroArgs { target, offset, length }: ZeroArgs) -> Result<()> {
    check_target(&target.object)?;
    target.commit(|transaction, name| transaction.zero(name, offset, length))
}
