//! `bluestore health`.

use anyhow::{Result, ensure};
use bluestore::Severity;
use serde::Serialize;

use crate::console::stdout::ReportArgs;
use crate::console::text::counted;
use crate::mount::args::StoreArgs;

/// Say what is wrong with the store or the cluster, and what to do
///
/// It reads no data: `scrub` does that. It works on a store that is being served. The exit status is
/// 1 if there is a warning or an error.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  bluestore health store --json\n  bluestore health cluster://demo@7401"
)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    #[cfg(feature = "cluster")]
    if crate::args::is_cluster(&args.store.path) {
        args.store.check_fit_for_cluster()?;
        let health = crate::mount::args::cluster_at(&args.store.path)?.status().health();
        let concerns = health.concerns.iter().map(|it| (it.severity, &*it.message, &*it.advice));
        return tell(&args.report, "cluster", &health, concerns.collect());
    }
    let health = args.store.with(|store| Ok(store.health()?))?;
    let concerns = health.concerns.iter().map(|it| (it.severity, &*it.message, &*it.advice));
    tell(&args.report, "store", &health, concerns.collect())
}

/// Each concern has a message and advice.
fn tell(
    report: &ReportArgs,
    what: &str,
    health: &impl Serialize,
    concerns: Vec<(Severity, &str, &str)>,
) -> Result<()> {
    let printed = report.print_with(health, |out| {
        for (severity, message, advice) in &concerns {
            writeln!(out, "{severity}: {message}\n  to do: {advice}")?;
        }
        if concerns.is_empty() { writeln!(out, "healthy") } else { Ok(()) }
    });
    // This decides the exit status even if nobody read the report to its end.
    let count = concerns.len() as u64;
    ensure!(count == 0, "the {what} needs attention: {}", counted(count, "problem"));
    printed
}
