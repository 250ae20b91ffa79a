//! The commands that show what a store holds: `ls` and `stat`.

use anyhow::Result;
use bluestore::{Escaped, Query, Table};
use bluestore_archive::JsonBytes;
use bluestore_archive::file_info::{FileInfo, Special};
use serde_json::json;

use crate::args::parse_selection;
use crate::console::stdout::{ListArgs, ReportArgs};
use crate::console::text::bytes;
use crate::mount::args::{ObjectArgs, StoreArgs};
use crate::names::Selection;

/// List the collections, or the objects of one
///
/// One name a line, in byte order. A control character or a byte that is not UTF-8 is shown as
/// \xNN, and a backslash as two.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore ls store
  bluestore ls store photos
  bluestore ls -l store photos/2024/")]
pub(crate) struct LsArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The collection to list; COLLECTION/PREFIX lists only the names that start so
    #[arg(value_name = "COLLECTION", value_parser = parse_selection())]
    selection: Option<Selection>,

    /// Put each object's size in bytes before its name
    #[arg(short, long, requires = "selection", conflicts_with = "null")]
    long: bool,

    #[command(flatten)]
    list: ListArgs,
}

pub(crate) fn ls(args: LsArgs) -> Result<()> {
    args.store.with(|store| {
        let mut listing = args.list.start()?;
        let Some(selection) = &args.selection else {
            store.collections()?.iter().try_for_each(|name| listing.name(name.as_bytes()))?;
            return listing.finish();
        };
        let view = store.snapshot(Some(&selection.collection))?;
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

/// Show an object's size and what else it holds
///
/// `stored` is the part of the size that is not holes. An object that stands for a symbolic link, a
/// named pipe or a device node also has a `type`, and its `target` or `device`. A frozen one has
/// `frozen`, an id that only its backups share.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore stat store photos/cat.jpg")]
pub(crate) struct StatArgs {
    #[command(flatten)]
    target: ObjectArgs,

    /// Also say how much space its removal would free, which leaves out what clones share
    #[arg(long)]
    freed: bool,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn stat(args: StatArgs) -> Result<()> {
    let object = &args.target.object;
    args.target.store.with(|store| {
        let (collection, name) = object.parts();
        let view = &*store.snapshot(Some(collection))?;
        let stat = view.stat(collection, name)?;
        let count = |table: Table| {
            let mut entries =
                Query::all().items(|query| view.entries(collection, name, table, query));
            entries.try_fold(0u64, |count, entry| entry.map(|_| count + 1))
        };
        let (attributes, omap_keys) = (count(Table::Attributes)?, count(Table::Omap)?);
        let mut value = json!({
            "collection": object.collection,
            "name": JsonBytes::new(&object.name),
            "size": stat.size,
            "stored": stat.stored,
            "attributes": attributes,
            "omap_keys": omap_keys,
        });
        let mut fields = vec![
            ("object", object.to_string()),
            ("size", bytes(stat.size)),
            ("stored", bytes(stat.stored)),
            ("attributes", attributes.to_string()),
            ("omap keys", omap_keys.to_string()),
        ];
        if let Some(id) = stat.frozen {
            value["frozen"] = json!(id.to_string());
            fields.push(("frozen", id.to_string()));
        }
        if args.freed {
            let freed = store.freed_by_removal(collection, name)?;
            value["freed_by_removal"] = json!(freed);
            fields.push(("freed by removal", bytes(freed)));
        }
        let info = FileInfo::read(view, object)?;
        for (fact, text) in info.special().into_iter().flat_map(Special::facts) {
            value[fact] = json!(JsonBytes::new(&text));
            fields.push((fact, Escaped::new(&text).to_string()));
        }
        args.report.print(&value, &fields)
    })
}
