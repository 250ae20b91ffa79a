//! `bluestore stat`.

use anyhow::Result;
use bluestore::Entry;
use serde_json::json;

use crate::console::json_bytes::JsonBytes;
use crate::console::report::ReportArgs;
use crate::console::text::bytes;
use crate::mount::object_args::ObjectArgs;
use crate::names::Table;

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
    args.target.with(|client, object| {
        let stat = client.stat(object)?;
        let count = |table: Table| {
            let add = |count, entry: Result<Entry>| entry.map(|_| count + 1);
            client.entries(object, table).try_fold(0u64, add)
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
