//! `bluestore du`.

use anyhow::Result;
use bluestore::{CollectionUsage, ErrorKind, Escaped};
use indicatif::HumanBytes;
use serde::Serialize;

use crate::console::stdout::{Listing, ReportArgs};
use crate::mount::args::StoreArgs;

/// Show what each collection uses
///
/// STORED is the size of its objects without their holes, with each clone counted. ALLOCATED is the
/// space of its data. What clones share counts once in the whole store: for the collection that wrote
/// it, while that has any of the clones. A quota limits ALLOCATED and METADATA together.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore du store\n  bluestore du store customer-7 --json")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The collections to show, if not all
    #[arg(value_name = "COLLECTION")]
    collections: Vec<String>,

    #[command(flatten)]
    report: ReportArgs,
}

#[derive(Serialize)]
struct Row {
    collection: String,
    #[serde(flatten)]
    usage: CollectionUsage,
}

pub(crate) fn run(Args { store, collections, report }: Args) -> Result<()> {
    let rows = store.with(|store| {
        let are_named = !collections.is_empty();
        let mut rows = Vec::new();
        for collection in if are_named { collections } else { store.collections()? } {
            match store.usage(&collection) {
                Err(error) if !are_named && matches!(error.kind(), ErrorKind::NoSuchCollection) => {
                }
                usage => rows.push(Row { collection, usage: usage? }),
            }
        }
        Ok(rows)
    })?;
    let line = |[objects, stored, allocated, metadata, quota, name]: [&str; 6]| {
        format!("{objects:>10} {stored:>11} {allocated:>11} {metadata:>11} {quota:>11}  {name}")
    };
    let mut listing = Listing::start(report.json)?;
    if !report.json {
        listing.row(
            line(["OBJECTS", "STORED", "ALLOCATED", "METADATA", "QUOTA", "COLLECTION"]),
            &(),
        )?;
    }
    for row @ Row { collection, usage } in &rows {
        let [stored, allocated, metadata, quota] =
            [Some(usage.stored), Some(usage.allocated), usage.metadata, usage.quota]
                .map(|bytes| bytes.map_or("-".into(), |bytes| HumanBytes(bytes).to_string()));
        let (objects, name) =
            (usage.objects.to_string(), Escaped::new(collection.as_bytes()).to_string());
        listing.row(line([&objects, &stored, &allocated, &metadata, &quota, &name]), row)?;
    }
    listing.finish()
}
