//! `bluestore df`.

use anyhow::Result;

use crate::console::report::ReportArgs;
use crate::console::text::bytes;
use crate::mount::store_args::StoreArgs;

/// Show the use of space
///
/// `allocated` is what the data takes on the device, where shared space counts once. `stored` is
/// what the objects hold outside their holes, before compression. `total` leaves out what is held
/// for metadata, which grows and shrinks with it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore df store --json")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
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
        fields.push((
            "spilled",
            format!("{} did not fit on the db device", bytes(space.metadata_spilled)),
        ));
    }
    if space.snapshot_space > 0 || space.snapshot_memory > 0 {
        let (kept, memory) = (bytes(space.snapshot_space), bytes(space.snapshot_memory));
        fields.push((
            "snapshots",
            format!("readers keep {kept} of what is free, and {memory} of memory"),
        ));
    }
    fields.push(("objects", space.objects.to_string()));
    args.report.print(&space, &fields)
}
