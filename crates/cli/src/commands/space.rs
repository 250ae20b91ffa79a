//! The commands for a store's space: `df`, `expand` and `compact`.

use anyhow::Result;
use bluestore::Options;
use bluestore_remote::Expansion;
use serde_json::json;

use crate::args::Size;
use crate::console::progress;
use crate::console::stderr::say;
use crate::console::stdout::ReportArgs;
use crate::console::text::bytes;
use crate::error::is_bad_usage;
use crate::mount::args::StoreArgs;
use crate::mount::slot;

/// Show the use of space
///
/// `allocated` is what the data takes on the device, where shared space counts once. `stored` is
/// what the objects hold outside their holes, before compression. `total` leaves out what is held
/// for metadata, which grows and shrinks with it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore df store --json")]
pub(crate) struct DfArgs {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn df(args: DfArgs) -> Result<()> {
    let space = args.store.with(|store| Ok(store.statfs()?))?;
    let mut fields = vec![
        ("total", bytes(space.total)),
        ("free", bytes(space.free)),
        ("allocated", bytes(space.allocated)),
        ("stored", bytes(space.stored)),
    ];
    if space.compressed_original > 0 {
        let (before, after) = (bytes(space.compressed_original), bytes(space.compressed_allocated));
        fields.push(("compressed", format!("{before} into {after}")));
    }
    if space.metadata_used > 0 {
        let (held, used) = (bytes(space.metadata), bytes(space.metadata_used));
        fields.push(("metadata", format!("{used} used; {held} of the main device is held for it")));
    }
    if space.metadata_spilled > 0 {
        let spilled = bytes(space.metadata_spilled);
        fields.push(("spilled", format!("{spilled} did not fit on the db device")));
    }
    if space.snapshot_space > 0 || space.snapshot_memory > 0 {
        let (kept, memory) = (bytes(space.snapshot_space), bytes(space.snapshot_memory));
        let text = format!("readers keep {kept} of what is free, and {memory} of memory");
        fields.push(("snapshots", text));
    }
    fields.push(("objects", space.objects.to_string()));
    args.report.print(&space, &fields)
}

/// Take more space into use
///
/// With --size this grows the store's file. A block device, or a db device, is grown with its own
/// tools first.
/// The clients of a served store see a short pause.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore expand store --size 20G\n  bluestore expand store")]
pub(crate) struct ExpandArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The file's new size, in all
    #[arg(long, value_parser = Size::parse_for_file, allow_hyphen_values = true)]
    size: Option<Size>,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn expand(args: ExpandArgs) -> Result<()> {
    let Expansion { gained, db_gained, size, space } =
        grow(&args).map_err(|error| match &args.size {
            Some(size) if is_bad_usage(&error) => size.explain(error),
            _ => error,
        })?;
    if gained + db_gained == 0 && args.size.is_none() {
        say("the device has not grown: enlarge it first, or give --size if it is a file");
    }
    let mut fields = vec![("gained", bytes(gained))];
    fields.extend((db_gained > 0).then(|| ("db gained", bytes(db_gained))));
    fields.extend([
        ("size", bytes(size)),
        ("total", bytes(space.total)),
        ("free", bytes(space.free)),
    ]);
    let (total, free) = (space.total, space.free);
    let value = json!({"gained": gained, "db_gained": db_gained, "size": size, "total": total, "free": free});
    args.report.print(&value, &fields)
}

fn grow(ExpandArgs { store, size, .. }: &ExpandArgs) -> Result<Expansion> {
    let (options, size) = (store.options(Options::default())?, size.as_ref().map(Size::bytes));
    slot::check_writable(&options)?;
    if let Some(served) = store.connect()? {
        return Ok(served.expand(size)?);
    }
    slot::grow_file(&store.path, size, &options)?;
    let expansion = store.with_store(options.clone(), |store| Ok(slot::expand(store)?))?;
    if expansion.db_gained > 0 {
        // This mount moves spilled metadata back.
        store.with_store(options, |_| Ok(()))?;
    }
    Ok(expansion)
}

/// Have RocksDB give back the space of removed metadata now
///
/// It does so by itself as the store is used, and when space runs short.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore compact store")]
pub(crate) struct CompactArgs {
    #[command(flatten)]
    store: StoreArgs,
}

pub(crate) fn compact(args: CompactArgs) -> Result<()> {
    let _progress = progress::spinner("compacting");
    args.store.with(|store| Ok(store.compact()?))
}
