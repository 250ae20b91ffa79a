//! `bluestore cp`.

use std::ffi::OsString;

use anyhow::{Result, bail, ensure};
use bluestore::{Readable, Transaction, Writable};
use bluestore_archive::ObjectName;
use bluestore_archive::bulk;

use crate::args::{parse_object, parse_option};
use crate::console::progress;
use crate::error::Usage;
use crate::mount::args::{StoreArgs, streaming_options};
use crate::names::{Selection, check_target, needs_new_collection};

/// Copy an object, within a store or to another
///
/// The copy has the data, holes, attributes and omap that the object had at one moment, and every
/// block is checked against its checksum. The target is replaced once all of that is in: a failed cp
/// changes nothing. A missing collection is created. Unlike `clone`, it shares no space.
///
/// The store options are for STORE.
#[derive(clap::Args)]
#[command(
    override_usage = "bluestore cp [OPTIONS] <STORE> <SOURCE> [TARGET_STORE] <TARGET>",
    after_help = "Examples:
  bluestore cp store photos/cat.jpg photos/copy.jpg
  bluestore cp store disks/vm other-store disks/vm"
)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_parser = parse_object())]
    source: ObjectName,

    /// The copy's name, as COLLECTION/NAME; before it, the store or cluster if that is not STORE
    #[arg(required = true, num_args = 1..=2)]
    target: Vec<OsString>,

    /// Like -o, for a TARGET_STORE that is another store
    #[arg(short = 'O', value_name = "KEY=VALUE", value_parser = parse_option)]
    target_options: Vec<(String, String)>,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let Args { store, source, target, target_options } = args;
    let (target_store, name) = match &target[..] {
        [name] => (store.path.clone(), name),
        [target_store, name] => (target_store.into(), name),
        _ => bail!(Usage("cp takes one source and one target".into())),
    };
    let name = Selection::parse(name.clone()).map_err(|error| Usage(format!("TARGET: {error}")))?;
    let target = name.into_object()?;
    check_target(&target)?;
    let other = StoreArgs::new(target_store, target_options);
    let is_within = store.is_same_store(&other);
    ensure!(!is_within || source != target, Usage(format!("{source} is both source and target")));
    store.open(streaming_options(), |store| {
        let view = store.snapshot(Some(&source.collection))?;
        let copy_to = |store: &dyn Writable| copy(&*view, &source, store, &target);
        if is_within { copy_to(store) } else { other.open(streaming_options(), copy_to) }
    })
}

fn copy(
    view: &dyn Readable,
    source: &ObjectName,
    store: &dyn Writable,
    target: &ObjectName,
) -> Result<()> {
    let size = view.stat(&source.collection, &source.name)?.size;
    let is_new = needs_new_collection(store, target)?;
    if is_new {
        store.create_collection_if_missing(&target.collection)?;
    }
    let copied = upload(view, source, size, store, target);
    if copied.is_err() && is_new {
        // This fails if somebody else has begun to use it.
        drop(store.commit(&target.collection, Transaction::new().remove_collection()));
    }
    Ok(copied?)
}

fn upload(
    view: &dyn Readable,
    source: &ObjectName,
    size: u64,
    store: &dyn Writable,
    target: &ObjectName,
) -> bluestore::Result<()> {
    let mut upload = store.upload(&target.collection, &target.name)?;
    let progress = progress::bytes("copying", Some(size));
    bulk::copy(view, source, &mut upload, |done| progress.set_position(done))?;
    upload.finish()?.wait()
}
