//! `bluestore expand`.

use anyhow::Result;
use bluestore::Options;
use bluestore_remote::Expansion;
use serde_json::json;

use crate::args::size::Size;
use crate::console::failure;
use crate::console::report::ReportArgs;
use crate::console::stderr::say;
use crate::console::text::bytes;
use crate::mount::slot;
use crate::mount::store_args::StoreArgs;

/// Take more space into use
///
/// With --size this grows the store's file. A block device is grown with its own tools first.
/// The clients of a served store see a short pause.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore expand store --size 20G\n  bluestore expand store")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The file's new size, in all
    #[arg(long, value_parser = Size::parse_for_file, allow_hyphen_values = true)]
    size: Option<Size>,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let Expansion { gained, size, space } = expand(&args).map_err(|error| match &args.size {
        Some(size) if failure::is_bad_usage(&error) => size.explain(error),
        _ => error,
    })?;
    if gained == 0 && args.size.is_none() {
        say("the device has not grown: enlarge it first, or give --size if it is a file");
    }
    args.report.print(
        &json!({"gained": gained, "size": size, "total": space.total, "free": space.free}),
        &[
            ("gained", bytes(gained)),
            ("size", bytes(size)),
            ("total", bytes(space.total)),
            ("free", bytes(space.free)),
        ],
    )
}

fn expand(Args { store, size, .. }: &Args) -> Result<Expansion> {
    let (options, size) = (store.options(Options::default())?, size.as_ref().map(Size::bytes));
    slot::check_writable(&options)?;
    if let Some(served) = store.connect()? {
        return Ok(served.expand(size)?);
    }
    slot::grow_file(&store.path, size, &options)?;
    store.with_store(|store| Ok(slot::expand(store)?))
}
