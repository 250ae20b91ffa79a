//! `bluestore rm`.

use std::collections::BTreeSet;

use anyhow::Result;
use bluestore::Transaction;

use crate::args::name;
use crate::mount::store_args::StoreArgs;
use crate::names::{Object, Selection};
use crate::objects::batch;
use crate::objects::folder::check_exists;
use crate::service::client::Client;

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
        return store.with_client(|client| remove_folders(client, &folders));
    }
    let objects = objects.into_iter().map(Selection::into_object).collect::<Result<_, _>>()?;
    store.with_client(|client| remove_objects(client, &objects))
}

fn remove_objects(client: &Client<'_>, objects: &BTreeSet<Object>) -> Result<()> {
    let objects: Vec<_> = objects.iter().collect();
    let by_collection: Vec<_> = objects.chunk_by(|a, b| a.collection == b.collection).collect();
    // The first transaction checks itself. An object too damaged to look at must be removable.
    for object in by_collection.iter().skip(1).copied().flatten() {
        if client.exists(object).is_ok_and(|exists| !exists) {
            client.stat(object)?;
        }
    }
    by_collection.into_iter().try_for_each(|objects| {
        let mut removal = Transaction::new();
        objects.iter().for_each(|object| _ = removal.remove(&object.name));
        client.commit(&objects[0].collection, &removal)
    })
}

fn remove_folders(client: &Client<'_>, folders: &[Selection]) -> Result<()> {
    folders.iter().try_for_each(|folder| check_exists(client, folder))?;
    folders.iter().try_for_each(|folder| batch::remove_all(client, folder))
}
