//! `bluestore cp`.

use std::ffi::OsString;

use anyhow::{Result, bail, ensure};
use bluestore::Transaction;

use crate::args::name;
use crate::args::option::parse_option;
use crate::console::progress;
use crate::error::Usage;
use crate::mount::store_args::{StoreArgs, streaming_options};
use crate::names::{Object, Selection, Table};
use crate::objects::{collection, download};
use crate::service::client::Client;
use crate::service::protocol::Part;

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
    #[arg(value_parser = name::object())]
    source: Object,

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
    target.check_as_target()?;
    let mut other = StoreArgs::new(target_store, target_options);
    let is_within = store.is_same_store(&other);
    if is_within {
        ensure!(source != target, Usage(format!("{source} is both source and target")));
        other.read_only = store.options(streaming_options())?.read_only;
    }
    store.with_client_from(streaming_options(), |reader| {
        let copy = |writer: &Client<'_>| copy(reader, &source, writer, &target);
        match is_within && reader.is_exclusive() {
            true => copy(reader),
            // A client of its own, since a change ends the moment that a client reads at.
            false => other.with_client_from(streaming_options(), copy),
        }
    })
}

fn copy(reader: &Client<'_>, source: &Object, writer: &Client<'_>, target: &Object) -> Result<()> {
    let size = reader.stat(source)?.size;
    let is_new = collection::is_to_be_created(writer, target)?;
    if is_new {
        writer.create_if_missing(&target.collection)?;
    }
    let copied = upload(reader, source, size, writer, target);
    if copied.is_err() && is_new {
        // This fails if somebody else has begun to use it.
        drop(writer.commit(&target.collection, Transaction::new().remove_collection()));
    }
    copied.and_then(|()| writer.commit(&target.collection, &Transaction::new()))
}

fn upload(
    reader: &Client<'_>,
    source: &Object,
    size: u64,
    writer: &Client<'_>,
    target: &Object,
) -> Result<()> {
    let (upload, progress) = (writer.upload(target)?, progress::bytes("copying", Some(size)));
    let mut end = 0;
    download::read(reader, source, 0..size, |offset, data| {
        if offset > end {
            upload.add(Part::Hole(offset - end))?;
        }
        end = offset + data.len() as u64;
        progress.set_position(end);
        upload.add(Part::Data(data))
    })?;
    upload.add(Part::Hole(size - end))?;
    for table in [Table::Attributes, Table::Omap] {
        for entry in reader.entries(source, table) {
            let (key, value) = entry?;
            upload.add(Part::Entry(table, key.into(), value))?;
        }
    }
    if let Some(header) = reader.omap_header(source)? {
        upload.add(Part::OmapHeader(header))?;
    }
    // In a cluster, only a read of data notices that the object has changed.
    reader.read(source, 0..0)?;
    upload.finish(&target.name)
}
