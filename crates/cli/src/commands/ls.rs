//! `bluestore ls`.

use anyhow::Result;
use bluestore::Escaped;
use serde_json::json;

use crate::args::name;
use crate::console::listing::ListArgs;
use crate::mount::store_args::StoreArgs;
use crate::names::Selection;
use bluestore_archive::JsonBytes;

/// List the collections, or the objects of one
///
/// One name a line, in byte order. A control character or a byte that is not UTF-8 is shown as
/// \xNN, and a backslash as two.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore ls store
  bluestore ls store photos
  bluestore ls -l store photos/2024/")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The collection to list; COLLECTION/PREFIX lists only the names that start so
    #[arg(value_name = "COLLECTION", value_parser = name::selection())]
    selection: Option<Selection>,

    /// Put each object's size in bytes before its name
    #[arg(short, long, requires = "selection", conflicts_with = "null")]
    long: bool,

    #[command(flatten)]
    list: ListArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    args.store.with(|store| {
        let mut listing = args.list.start()?;
        let Some(selection) = &args.selection else {
            store.collections()?.iter().try_for_each(|name| listing.name(name.as_bytes()))?;
            return listing.finish();
        };
        let view = store.stable_view(&selection.collection)?;
        for name in selection.names(&*view) {
            let name = &name?;
            if args.long {
                let stat = view.stat(&selection.collection, name)?;
                listing.row(
                    format_args!("{:>14} {}", stat.size, Escaped::new(name)),
                    &json!({"name": JsonBytes::new(name), "size": stat.size, "stored": stat.stored}),
                )?;
            } else {
                listing.name(name)?;
            }
        }
        listing.finish()
    })
}
