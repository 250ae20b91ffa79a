//! The commands that keep and compare states of objects: `snapshot`, `freeze`, `thaw` and `diff`.

use anyhow::{Result, anyhow, ensure};
use bluestore::{Difference, Escaped, Table};
use bluestore_archive::{JsonBytes, ObjectName, SnapshotTag, remove_snapshots, take_snapshots};
use serde_json::{Value, json};

use crate::args::{ScopeArgs, parse_object};
use crate::console::stderr::say;
use crate::console::stdout::{Listing, ReportArgs};
use crate::mount::args::{ObjectArgs, StoreArgs};

/// Keep the present state of objects, each as a frozen clone named NAME@TAG
///
/// That takes no space until the objects change, and works while they are served. The snapshots of
/// one collection are of one moment. Objects that are frozen get none.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore snapshot store monday
  bluestore snapshot store before-update --only disks/vm
  bluestore clone store disks/vm@monday disks/vm
  bluestore snapshot store monday --remove")]
pub(crate) struct SnapshotArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// What to call this moment
    #[arg(value_parser = parse_tag)]
    tag: SnapshotTag,

    #[command(flatten)]
    scope: ScopeArgs,

    /// Remove the snapshots that have this tag instead
    #[arg(long)]
    remove: bool,
}

/// Other commands take an object in this place, and so does `zfs snapshot`.
fn parse_tag(text: &str) -> Result<SnapshotTag> {
    text.parse().map_err(|error| anyhow!("{error}; --only names a collection or an object"))
}

pub(crate) fn snapshot(SnapshotArgs { store, tag, scope, remove }: SnapshotArgs) -> Result<()> {
    let work = if remove { remove_snapshots } else { take_snapshots };
    let count = store.with(|store| Ok(work(store, &scope.scope(), &tag)?))?;
    ensure!(count > 0 || !remove, "there is no snapshot {tag}");
    if count == 0 {
        say("warning: there is no object to take a snapshot of, but for frozen ones");
    }
    Ok(())
}

/// Make an object unchangeable
///
/// No command, transaction or NBD client can change or replace it until it is thawed. It can be read,
/// cloned, renamed and removed, and be the base of an incremental export.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore freeze store images/debian")]
pub(crate) struct FreezeArgs {
    #[command(flatten)]
    target: ObjectArgs,
}

pub(crate) fn freeze(FreezeArgs { target }: FreezeArgs) -> Result<()> {
    target.commit(|transaction, name| transaction.freeze(name))
}

/// Let a frozen object be changed again
///
/// It no longer counts as the base of an incremental backup, even if it is frozen again.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore thaw store images/debian")]
pub(crate) struct ThawArgs {
    #[command(flatten)]
    target: ObjectArgs,
}

pub(crate) fn thaw(ThawArgs { target }: ThawArgs) -> Result<()> {
    target.commit(|transaction, name| transaction.thaw(name))
}

/// List how an object differs from another
///
/// One line for each difference: `size` and the new size; `data` or `hole` with an offset and a
/// length, in whole blocks of 4 KiB; `attribute` or `omap` with `set` or `removed` and a key; or
/// `omap-header`. Between clones, this costs by what has changed, not by their size. The exit status
/// is 0 whether or not they differ.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore diff store disks/vm@monday disks/vm")]
pub(crate) struct DiffArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The older object, as COLLECTION/NAME
    #[arg(value_parser = parse_object())]
    base: ObjectName,

    /// The newer object, as COLLECTION/NAME
    #[arg(value_name = "OBJ", value_parser = parse_object())]
    object: ObjectName,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn diff(DiffArgs { store, base, object, report }: DiffArgs) -> Result<()> {
    store.with(|store| {
        let only = Some(&*base.collection).filter(|_| base.collection == object.collection);
        let snapshot = store.snapshot(only)?;
        if only.is_none() {
            // A cluster may refuse, which must come before any output.
            snapshot.changed_ranges(base.parts(), object.parts()).next().transpose()?;
        }
        let mut listing = Listing::start(report.json)?;
        for difference in snapshot.diff(base.parts(), object.parts()) {
            let (text, value) = describe(difference?);
            listing.row(text, &value)?;
        }
        listing.finish()
    })
}

fn describe(difference: Difference) -> (String, Value) {
    let change = |is_set: bool| if is_set { "set" } else { "removed" };
    match difference {
        Difference::Size(size) => (format!("size {size}"), json!({"kind": "size", "size": size})),
        Difference::Range(changed) => {
            let kind = if changed.is_hole { "hole" } else { "data" };
            let (offset, length) = (changed.range.start, changed.range.end - changed.range.start);
            (
                format!("{kind} {offset} {length}"),
                json!({"kind": kind, "offset": offset, "length": length}),
            )
        }
        Difference::Entry(table, key, value) => {
            let kind = if table == Table::Omap { "omap" } else { "attribute" };
            let change = change(value.is_some());
            let text = format!("{kind} {change} {}", Escaped::new(&key));
            (text, json!({"kind": kind, "change": change, "key": JsonBytes::new(&key)}))
        }
        Difference::OmapHeader(header) => {
            let change = change(header.is_some());
            (format!("omap-header {change}"), json!({"kind": "omap-header", "change": change}))
        }
    }
}
