//! `bluestore stat`.

use anyhow::Result;
use bluestore::{Query, Table};
use serde_json::json;

use crate::console::report::ReportArgs;
use crate::console::text::bytes;
use crate::mount::object_args::ObjectArgs;
use bluestore_archive::JsonBytes;

/// Show an object's size and what else it holds
///
/// `stored` is the part of the size that is not holes.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore stat store photos/cat.jpg")]
pub(crate) struct Args {
    #[command(flatten)]
    target: ObjectArgs,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let object = &args.target.object;
    args.target.read(|view, collection, name| {
        let stat = view.stat(collection, name)?;
        let count = |table: Table| {
            let mut entries =
                Query::all().items(|query| view.entries(collection, name, table, query));
            entries.try_fold(0u64, |count, entry| entry.map(|_| count + 1))
        };
        let (attributes, omap_keys) = (count(Table::Attributes)?, count(Table::Omap)?);
        let value = json!({
            "collection": object.collection,
            "name": JsonBytes::new(&object.name),
            "size": stat.size,
            "stored": stat.stored,
            "attributes": attributes,
            "omap_keys": omap_keys,
        });
        let fields = [
            ("object", object.to_string()),
            ("size", bytes(stat.size)),
            ("stored", bytes(stat.stored)),
            ("attributes", attributes.to_string()),
            ("omap keys", omap_keys.to_string()),
        ];
        args.report.print(&value, &fields)
    })
}
