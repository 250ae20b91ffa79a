//! The commands that copy a whole store out: `export` and `salvage`.

use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bluestore::{Damage, Salvage, Writable};
use bluestore_archive::{Export, JsonBytes, ObjectName, Salvaged};
use serde_json::json;

use crate::args::named_file;
use crate::console::progress;
use crate::console::stdout::{self, ReportArgs};
use crate::console::text::{counted, escaped};
use crate::error::{ClosedStdout, Usage};
use crate::files::output_file::{Content, OutputFile, check_extension, sync_if_stored};
use crate::files::store_files::{StoreFiles, is_stdout};
use crate::mount::args::{StoreArgs, StorePath, streaming_options};

/// Write the whole store as a tar archive
///
/// It holds collections and their settings, data without its holes, attributes and omaps, all as of
/// one moment. Data that clones share is written once, and is shared again after `import`.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore export store backup.tar
  bluestore export store | gzip > backup.tar.gz")]
pub(crate) struct ExportArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The archive to write, or - for standard output, which is the default
    file: Option<PathBuf>,

    /// Write each clone's data in full, in the archive format 1 that every release imports
    #[arg(long)]
    plain: bool,
}

pub(crate) fn export(args: ExportArgs) -> Result<()> {
    let path = named_file(&args.file);
    path.map_or(Ok(()), |path| check_extension(path, Content::Archive))?;
    args.store.open(streaming_options(), |store| {
        let write = |out: &File| write_archive(store, out, args.plain);
        match path {
            Some(path) => OutputFile::write(path, &args.store.store_files(), write),
            None => write(&stdout::raw()?).map_err(ClosedStdout::if_broken_pipe),
        }
    })
}

fn write_archive(store: &dyn Writable, out: &File, plain: bool) -> Result<()> {
    ensure!(!out.is_terminal(), Usage("an archive is not for a terminal: name a FILE".into()));
    let snapshot = store.snapshot(None)?;
    let progress = progress::bytes("exporting", Some(store.statfs()?.stored));
    let count = |bytes| progress.inc(bytes);
    Export::new(&*snapshot).plain(plain).on_progress(&count).write(out)?;
    sync_if_stored(out).context("cannot write the archive")
}

/// Copy what can still be read of a damaged store to an archive
///
/// It never writes to the store, and works on one that does not mount. It lists the objects that
/// are lost or may be stale, and the exit status is then 1. `import` takes the archive.
#[derive(clap::Args)]
#[command(after_help = "Example:
  bluestore salvage /dev/sdx rescued.tar
  bluestore mkfs new --size 10G && bluestore import new rescued.tar")]
pub(crate) struct SalvageArgs {
    #[command(flatten)]
    store: StorePath,

    /// The archive to write: a regular file, on another disk
    archive: PathBuf,

    #[command(flatten)]
    report: ReportArgs,
}

pub(crate) fn salvage(args: SalvageArgs) -> Result<()> {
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
    let Salvaged { saved, stale, lost, .. } =
        bluestore_archive::salvage(&salvage, &archive.file, &|bytes| progress.inc(bytes))?;
    drop(progress);
    archive.finish()?;

    let damage = salvage.damage();
    let may_hide_objects = damage.iter().any(Damage::hides_objects);
    let is_complete = lost.is_empty() && stale.is_empty() && !may_hide_objects;
    let loss = |(ObjectName { collection, name }, why): &(_, bluestore::Error)| {
        let (name, message) = (JsonBytes::new(name), why.kind().to_string());
        json!({"collection": collection, "name": name, "message": message})
    };
    let value = json!({
        "complete": is_complete,
        "more_may_be_lost": may_hide_objects,
        "damage": damage.iter().map(Damage::to_string).collect::<Vec<_>>(),
        "saved": saved,
        "stale": stale,
        "lost": lost.iter().map(loss).collect::<Vec<_>>(),
    });
    let printed = args.report.print_with(&value, |out| {
        damage.iter().try_for_each(|damage| writeln!(out, "damage: {damage}"))?;
        stale.iter().try_for_each(|object| writeln!(out, "may be stale: {object}"))?;
        lost.iter()
            .try_for_each(|(object, why)| writeln!(out, "lost: {object}: {}", why.kind()))?;
        let (saved, stale) = (counted(saved, "object"), stale.len());
        let lost = match (lost.len(), may_hide_objects) {
            (known, false) => known.to_string(),
            (0, true) => "an unknown number".into(),
            (known, true) => format!("{known}, and an unknown number more"),
        };
        writeln!(out, "saved {saved}, of which {stale} may be stale; lost {lost}")
    });
    ensure!(
        is_complete,
        "{} has what could be saved, which may not be all",
        escaped(&args.archive)
    );
    printed
}

/// An object that turns out to be damaged is cut off the archive again, which takes a real file.
fn check_archive(path: &Path) -> Result<()> {
    let is_file = named_file(&Some(path.to_owned())).is_some()
        && !is_stdout(path)
        && path.metadata().map_or(true, |found| found.is_file());
    ensure!(is_file, Usage(format!("ARCHIVE must be a regular file, not {}", escaped(path))));
    Ok(check_extension(path, Content::Archive)?)
}
