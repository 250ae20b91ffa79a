//! `bluestore fsck`.

use anyhow::{Result, bail};
use bluestore::{Depth, Finding, Report};
use indicatif::HumanBytes;
use serde_json::json;

use crate::console::report::ReportArgs;
use crate::console::text::counted;
use crate::console::{progress, stdout};
use crate::mount::store_args::{StoreArgs, streaming_options};
use bluestore_archive::JsonBytes;

/// Check the store, and mend it on request
///
/// Holds objects, extents, reference counts, the freelist and the statistics against each other.
/// The exit status is 1 if damage remains.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore fsck store --deep\n  bluestore fsck store --repair")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Read all data too, and verify its checksums
    #[arg(long)]
    deep: bool,

    /// Mend leaks, falsely free or doubly owned space, wrong counts, duplicate ids and orphan rows; never removes an object
    #[arg(long)]
    repair: bool,

    /// Only say what a repair would mend, and write nothing
    #[arg(long, requires = "repair")]
    dry_run: bool,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(mut args: Args) -> Result<()> {
    args.store.read_only |= args.dry_run;
    let depth = if args.deep { Depth::Deep } else { Depth::Metadata };
    let report = args.store.with_store_from(streaming_options(), |store| {
        let _progress = progress::spinner("checking");
        Ok(match (args.repair, args.dry_run) {
            (false, _) => store.fsck(depth)?,
            (true, false) => store.repair(depth)?,
            (true, true) => as_yet_unmended(store.rehearse_repair(depth)?),
        })
    })?;
    let printed = match args.report.json {
        true => print_json(&report),
        false => print_text(&report, if args.dry_run { " (would be mended)" } else { "" }),
    };

    // Damage decides the exit status even if nobody read the report to its end.
    let left = report.findings.iter().filter(|finding| !finding.mended).count() as u64;
    let unmendable = report.findings.iter().filter(|finding| !finding.mendable).count() as u64;
    match (left, left - unmendable) {
        (0, _) => printed,
        (_, 0) => bail!(
            "a repair cannot mend {}. Run `bluestore salvage STORE ARCHIVE` first, since removing a \
             damaged object can free space that another uses. Then remove each object named, \
             repairing again after each, and restore them",
            counted(left, "problem")
        ),
        (_, mendable) => bail!("found {}: --repair mends {mendable}", counted(left, "problem")),
    }
}

fn as_yet_unmended(mut report: Report) -> Report {
    report.findings.iter_mut().for_each(|finding| finding.mended = false);
    report
}

fn print_text(report: &Report, if_mendable: &str) -> Result<()> {
    stdout::print_text(|out| {
        for finding in &report.findings {
            writeln!(out, "{finding}{}", if finding.mendable { if_mendable } else { "" })?;
        }
        let verdict = if report.is_clean() { "clean" } else { "damaged" };
        let objects = counted(report.counted.objects, "object");
        writeln!(out, "{verdict}: {objects}, {} allocated", HumanBytes(report.counted.allocated))
    })
}

fn print_json(report: &Report) -> Result<()> {
    let finding = |Finding { problem, object, mendable, mended, .. }: &Finding| {
        json!({
            "kind": problem.kind(),
            "message": problem.to_string(),
            "collection": object.as_ref().map(|(collection, _)| collection),
            "name": object.as_ref().map(|(_, name)| JsonBytes::new(name)),
            "mendable": mendable,
            "mended": mended,
        })
    };
    let findings: Vec<_> = report.findings.iter().map(finding).collect();
    let value =
        json!({"clean": report.is_clean(), "findings": findings, "counted": report.counted});
    stdout::print_json(&value)
}
