//! `bluestore salvage`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bluestore::{Damage, Salvage};
use bluestore_archive::{ObjectName, Salvaged};
use serde_json::json;

use crate::args::file::named_file;
use crate::console::report::ReportArgs;
use crate::console::text::{counted, escaped};
use crate::console::{progress, stdout};
use crate::error::{Usage, from_archive};
use crate::files::extension::{self, Content};
use crate::files::identity::is_stdout;
use crate::files::output_file::OutputFile;
use crate::files::store_files::StoreFiles;
use crate::mount::store_path::StorePath;
use bluestore_archive::JsonBytes;

/// Copy what can still be read of a damaged store to an archive
///
/// It never writes to the store, and works on one that does not mount. It lists the objects that
/// are lost or may be stale, and the exit status is then 1. `import` takes the archive.
#[derive(clap::Args)]
#[command(after_help = "Example:
  bluestore salvage /dev/sdx rescued.tar
  bluestore mkfs new --size 10G && bluestore import new rescued.tar")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StorePath,

    /// The archive to write: a regular file, on another disk
    archive: PathBuf,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    check_archive(&args.archive)?;
    let reading = progress::spinner("reading the metadata");
    let opened = args.store.run(|path, options| {
        let mut options = options.clone();
        options.cache_data = false;
        let salvage = Salvage::open(path, &options)?;
        let recorded = salvage.store().label().db_device.as_ref().map(|db| db.path.clone());
        Ok((salvage, StoreFiles::new(path, options.db_device.or(recorded).as_deref())))
    });
    drop(reading);
    let (salvage, store_files) =
        opened.with_context(|| format!("cannot salvage {}", escaped(&args.store.path)))?;
    store_files.check_stdout()?;
    let archive = OutputFile::create(&args.archive, &store_files)?;
    let progress = progress::bytes("salvaging", None);
    let outcome =
        bluestore_archive::salvage(&salvage, archive.file(), &|bytes| progress.inc(bytes));
    let outcome = outcome.map_err(from_archive)?;
    drop(progress);
    archive.finish()?;

    let print = if args.report.json { print_json } else { print_text };
    let printed = print(salvage.damage(), &outcome);
    if !is_complete(salvage.damage(), &outcome) {
        bail!("{} has what could be saved, which may not be all", escaped(&args.archive));
    }
    printed
}

/// An object that turns out to be damaged is cut off the archive again, which takes a real file.
fn check_archive(path: &Path) -> Result<()> {
    let is_file = named_file(&Some(path.to_owned())).is_some()
        && !is_stdout(path)
        && path.metadata().map_or(true, |found| found.is_file());
    ensure!(is_file, Usage(format!("ARCHIVE must be a regular file, not {}", escaped(path))));
    Ok(extension::check(path, Content::Archive)?)
}

fn is_complete(damage: &[Damage], outcome: &Salvaged) -> bool {
    outcome.lost.is_empty() && outcome.stale.is_empty() && !damage.iter().any(Damage::hides_objects)
}

fn print_text(damage: &[Damage], Salvaged { saved, stale, lost, .. }: &Salvaged) -> Result<()> {
    stdout::print_text(|out| {
        damage.iter().try_for_each(|damage| writeln!(out, "damage: {damage}"))?;
        stale.iter().try_for_each(|object| writeln!(out, "may be stale: {object}"))?;
        lost.iter()
            .try_for_each(|(object, why)| writeln!(out, "lost: {object}: {}", why.kind()))?;
        let (saved, stale, lost) = (counted(*saved, "object"), stale.len(), lost.len());
        writeln!(out, "saved {saved}, of which {stale} may be stale; lost {lost}")
    })
}

fn print_json(damage: &[Damage], outcome: &Salvaged) -> Result<()> {
    let named = |ObjectName { collection, name }: &ObjectName| json!({"collection": collection, "name": JsonBytes::new(name)});
    let lost = |(object, why): &(ObjectName, bluestore::Error)| {
        let mut entry = named(object);
        entry["message"] = why.kind().to_string().into();
        entry
    };
    stdout::print_json(&json!({
        "complete": is_complete(damage, outcome),
        "damage": damage.iter().map(Damage::to_string).collect::<Vec<_>>(),
        "saved": outcome.saved,
        "stale": outcome.stale.iter().map(named).collect::<Vec<_>>(),
        "lost": outcome.lost.iter().map(lost).collect::<Vec<_>>(),
    }))
}
