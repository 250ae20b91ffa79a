//! `bluestore health`.

use anyhow::{Result, ensure};
use bluestore::Concern;

use crate::console::stdout::ReportArgs;
use crate::console::text::counted;
use crate::mount::args::StoreArgs;

/// Say what is wrong with the store, and what to do
///
/// It reads no data: `scrub` does that. It works on a store that is being served. The exit status is
/// 1 if there is a warning or an error.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore health store --json")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let health = args.store.with(|store| Ok(store.health()?))?;
    let printed = args.report.print_with(&health, |out| {
        for Concern { severity, message, advice, .. } in &health.concerns {
            writeln!(out, "{severity}: {message}\n  to do: {advice}")?;
        }
        if health.concerns.is_empty() { writeln!(out, "healthy") } else { Ok(()) }
    });
    // This decides the exit status even if nobody read the report to its end.
    let count = health.concerns.len() as u64;
    ensure!(count == 0, "the store needs attention: {}", counted(count, "problem"));
    printed
}
