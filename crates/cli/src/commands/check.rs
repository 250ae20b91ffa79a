//! The commands that look for damage: `fsck` and `scrub`.

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use bluestore::{Depth, Escaped, Finding, Pace, Report};
use bluestore_archive::{JsonBytes, ObjectName};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::args::byte_count;
use crate::console::progress;
use crate::console::stdout::ReportArgs;
use crate::console::text::{bytes, counted};
use crate::mount::args::{StoreArgs, streaming_options};

/// Check the store, and repair it on request
///
/// Verifies that objects, extents, reference counts, the freelist and the statistics agree.
/// The exit status is 1 if damage remains.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  bluestore fsck store --deep\n  bluestore fsck store --repair")]
pub(crate) struct FsckArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// Read all data too, and verify its checksums
    #[arg(long)]
    deep: bool,

    /// Repair leaks, falsely free or doubly owned space, wrong counts, duplicate ids and orphan rows; never removes an object
    #[arg(long)]
    repair: bool,

    /// Only say what would be repaired, and write nothing
    #[arg(long, requires = "repair")]
    dry_run: bool,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn fsck(mut args: FsckArgs) -> Result<()> {
    args.store.read_only |= args.dry_run;
    let depth = if args.deep { Depth::Deep } else { Depth::Metadata };
    let mut report = args.store.with_store(streaming_options(), |store| {
        let _progress = progress::spinner("checking");
        Ok(match (args.repair, args.dry_run) {
            (false, _) => store.fsck(depth)?,
            (true, false) => store.repair(depth)?,
            (true, true) => store.rehearse_repair(depth)?,
        })
    })?;
    report.findings.iter_mut().for_each(|finding| finding.mended &= !args.dry_run);
    let printed = args.report.print_with(&fsck_json(&report), |out| {
        for finding in &report.findings {
            let note = if args.dry_run && finding.mendable { " (would be repaired)" } else { "" };
            writeln!(out, "{finding}{note}")?;
        }
        let verdict = if report.is_clean() { "clean" } else { "damaged" };
        let objects = counted(report.counted.objects, "object");
        writeln!(out, "{verdict}: {objects}, {} allocated", HumanBytes(report.counted.allocated))
    });

    // Damage decides the exit status even if nobody read the report to its end.
    let left = report.findings.iter().filter(|finding| !finding.mended).count() as u64;
    let beyond_repair = report.findings.iter().filter(|finding| !finding.mendable).count() as u64;
    match (left, left - beyond_repair) {
        (0, _) => printed,
        (_, 0) => bail!(
            "--repair cannot fix {}. Run `bluestore salvage STORE ARCHIVE` first, since removing a \
             damaged object can free space that another uses. Then remove each object named, \
             repairing again after each, and restore them",
            counted(left, "problem")
        ),
        (_, repairable) => bail!("found {}: --repair fixes {repairable}", counted(left, "problem")),
    }
}

fn fsck_json(report: &Report) -> Value {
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
    json!({"clean": report.is_clean(), "findings": findings, "counted": report.counted})
}

/// Verify all data, and verify and repair all metadata
///
/// Unlike `fsck --deep`, this works on a store that is being served. It lists the bytes that cannot
/// be read, and the exit status is then 1.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  bluestore scrub store --rate 50M")]
pub(crate) struct ScrubArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// Read at most this many bytes a second
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<NonZeroU64>,

    #[command(flatten)]
    report: ReportArgs,
}

pub(super) fn parse_rate(text: &str) -> Result<NonZeroU64> {
    NonZeroU64::new(byte_count(text)?).context("expected more than 0")
}

pub(crate) fn scrub(args: ScrubArgs) -> Result<()> {
    let (mut verified, mut damaged) = (0, Vec::<(ObjectName, Range<u64>)>::new());
    let (mut verified_metadata, mut damaged_files, mut repaired) = (0, BTreeSet::new(), 0);
    let outcome = args.store.open(streaming_options(), |store| {
        let repairs = || Ok::<_, bluestore::Error>(store.sample()?.counters["metadata_repairs"]);
        // A mount of our own may have made some already.
        let earlier_repairs = if args.store.is_mounted.get() { 0 } else { repairs()? };
        let progress = progress::bytes("scrubbing", None);
        let mut pace = Pace::new(args.rate);
        for step in store.scrub() {
            let step = step?;
            let len = |range: &Range<u64>| range.end - range.start;
            let sound = len(&step.range) - step.damaged.iter().map(len).sum::<u64>();
            // An object whose own row is damaged is not read.
            if step.range.end < u64::MAX {
                pace.step(len(&step.range));
            }
            progress.inc(sound);
            if step.is_metadata {
                verified_metadata += sound;
                let name = String::from_utf8_lossy(&step.object).into_owned();
                damaged_files.extend((!step.damaged.is_empty()).then_some(name));
                continue;
            }
            verified += sound;
            let object = ObjectName { collection: step.collection, name: step.object };
            damaged.extend(step.damaged.into_iter().map(|range| (object.clone(), range)));
        }
        repaired = repairs()?.saturating_sub(earlier_repairs);
        Ok(())
    });
    if outcome.is_err() && damaged.is_empty() && damaged_files.is_empty() {
        return outcome;
    }
    let entry = |(object, range): &(ObjectName, Range<u64>)| {
        let name = JsonBytes::new(&object.name);
        json!({"collection": object.collection, "name": name, "start": range.start, "end": range.end})
    };
    let value = json!({
        "verified": verified,
        "damaged": Vec::from_iter(damaged.iter().map(entry)),
        "metadata": {"verified": verified_metadata, "repaired_blocks": repaired, "damaged": damaged_files},
    });
    let printed = args.report.print_with(&value, |out| {
        for (object, Range { start, end }) in &damaged {
            match *end {
                u64::MAX => writeln!(out, "damaged: {object}: all of it")?,
                _ => writeln!(out, "damaged: {object}: bytes {start} to {end}")?,
            }
        }
        for file in &damaged_files {
            writeln!(out, "damaged: RocksDB's file {}", Escaped::new(file.as_bytes()))?;
        }
        if repaired > 0 {
            let verb = if args.store.read_only { "can repair" } else { "repaired" };
            writeln!(out, "{verb} {} of metadata", counted(repaired, "block"))?;
        }
        writeln!(out, "verified {}", bytes(verified))
    });
    outcome?;
    let advice = "metadata is damaged beyond repair: run `bluestore salvage STORE ARCHIVE`";
    ensure!(damaged_files.is_empty(), advice);
    let ranges = counted(damaged.len() as u64, "range");
    ensure!(damaged.is_empty(), "{ranges} cannot be read: restore those objects from a backup");
    printed
}
