//! `bluestore compact`.

use anyhow::Result;

use crate::console::progress;
use crate::mount::store_args::StoreArgs;

/// Have RocksDB give back the space of removed metadata now
///
/// It does so by itself as the store is used, and when space runs short.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore compact store")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let _progress = progress::spinner("compacting");
    args.store.with(|store| Ok(store.compact()?))
}
