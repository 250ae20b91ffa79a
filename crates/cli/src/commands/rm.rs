//! `bluestore rm`.

use std::collections::BTreeSet;

use anyhow::Result;
use bluestore::{Transaction, Writable};

use crate::args::name;
use crate::mount::store_args::StoreArgs;
use crate::names::{Object, Selection};
use crate::objects::removal::remove_all;

/// Remove objects, with their attributes and omaps
///
/// If one of them is missing, none is removed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore rm store photos/cat.jpg photos/dog.jpg
  bluestore rm -r store photos/2024")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The objects, as COLLECTION/NAME; with -r, COLLECTION or COLLECTION/PREFIX
    #[arg(value_name = "OBJ", value_parser = name::selection(), required = true)]
    objects: Vec<Selection>,

    /// Remove all objects under the prefix, which is taken for a folder: `a` has `a/x`, not `ab`
    #[arg(short, long)]
    recursive: bool,
}

pub(crate) fn run(Args { store, objects, recursive }: Args) -> Result<()> {
    if recursive {
        let folders: Vec<_> = objects.into_iter().map(Selection::into_folder).collect();
        return store.with(|store| remove_folders(store, &folders));
    }
    let objects = objects.into_iter().map(Selection::into_object).collect::<Result<_, _>>()?;
    store.with(|store| remove_objects(store, &objects))
}

fn remove_objects(store: &dyn Writable, objects: &BTreeSet<Object>) -> Result<()> {
    let objects: Vec<_> = objects.iter().collect();
    let by_collection: Vec<_> = objects.chunk_by(|a, b| a.collection == b.collection).collect();
    // The first transaction checks itself. An object too damaged to look at must be removable.
    for Object { collection, name } in by_collection.iter().skip(1).copied().flatten() {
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
