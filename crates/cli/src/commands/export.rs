//! The commands that copy a whole store out: `export` and `salvage`.

use std::ffi::OsString;
use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bluestore::{Damage, Salvage, Writable};
use bluestore_archive::{Export, JsonBytes, ObjectName, Salvaged, Scope, Since};
use clap::builder::{OsStringValueParser, TypedValueParser};
use serde_json::json;

use crate::args::{ScopeArgs, named_file};
use crate::console::progress;
use crate::console::stdout::{self, ReportArgs};
use crate::console::text::{counted, escaped};
use crate::error::{ClosedStdout, Hinted, Usage};
use crate::files::output_file::{Content, OutputFile, check_extension, sync_if_stored};
use crate::files::store_files::{StoreFiles, is_stdout};
use crate::mount::args::{StoreArgs, StorePath, streaming_options};
use crate::names::Selection;

/// Write a store, a collection or an object as a tar archive
///
/// It holds collections and their settings, data without its holes, attributes and omaps, all as of
/// one moment. Data that clones share is written once, and is shared again after `import`.
///
/// With --since it holds only what has changed, and `import` applies it, whole or not at all, to a
/// store that has the same base.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore export store backup.tar
  bluestore export store | gzip > backup.tar.gz
  bluestore snapshot store tuesday && bluestore export store --since @monday | bluestore import backup
  bluestore export store vm.diff --only disks/vm@tuesday --since @monday --format rbd")]
pub(crate) struct ExportArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The archive to write, or - for standard output, which is the default
    file: Option<PathBuf>,

    /// Write each clone's data in full, in the archive format 1 that every release imports
    #[arg(long, conflicts_with_all = ["since", "format"])]
    plain: bool,

    #[command(flatten)]
    scope: ScopeArgs,

    /// Write only what has changed since the snapshots @TAG or, for one object, since the frozen
    /// object COLLECTION/NAME
    #[arg(long, value_name = "BASE", value_parser = OsStringValueParser::new().try_map(parse_since))]
    since: Option<Since>,

    /// `rbd` is one object's data as Ceph's `rbd export-diff` writes it
    #[arg(long, ignore_case = true, value_enum, default_value_t = Format::Tar, requires_if("rbd", "only"))]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Tar,
    Rbd,
}

fn parse_since(text: OsString) -> Result<Since> {
    Ok(match text.to_str().filter(|text| !text.contains('/')) {
        Some(tag) => Since::Tag(tag.parse()?),
        None => Since::Object(Selection::parse(text)?.into_object()?),
    })
}

pub(crate) fn export(args: ExportArgs) -> Result<()> {
    let path = named_file(&args.file);
    path.map_or(Ok(()), |path| check_extension(path, Content::Archive))?;
    args.store.open(streaming_options(), |store| {
        let write = |out: &File| write_archive(store, out, &args);
        match path {
            Some(path) => OutputFile::write(path, &args.store.store_files(), write),
            None => write(&stdout::raw()?).map_err(ClosedStdout::if_broken_pipe),
        }
    })
}

fn write_archive(store: &dyn Writable, out: &File, args: &ExportArgs) -> Result<()> {
    ensure!(!out.is_terminal(), Usage("an archive is not for a terminal: name a FILE".into()));
    let scope = args.scope.scope();
    let has_base_elsewhere = matches!(args.since, Some(Since::Object(_)));
    let snapshot = store.snapshot(scope.collection().filter(|_| !has_base_elsewhere))?;
    let total = |space: bluestore::Statfs| match args.plain {
        true => space.stored,
        false => space.stored.min(space.allocated + space.compressed_original),
    };
    // A cluster cannot say how much there is.
    let space = store.statfs().ok().filter(|_| scope == Scope::Store && args.since.is_none());
    let progress = progress::bytes("exporting", space.map(total));
    let count = |bytes| progress.inc(bytes);
    let export = Export::new(&*snapshot).only(scope).plain(args.plain).on_progress(&count);
    let export = args.since.clone().into_iter().fold(export, Export::since);
    match args.format {
        Format::Tar => export.write(out),
        Format::Rbd => export.write_rbd_diff(out),
    }
    .map_err(explain)?;
    sync_if_stored(out).context("cannot write the archive")
}

fn explain(error: bluestore_archive::Error) -> anyhow::Error {
    use bluestore_archive::Error::{BaseForMany, BaseNotFrozen, NoSuchTag, RbdOfMany};
    match error {
        BaseForMany | RbdOfMany => {
            Usage(format!("{error}; --only COLLECTION/NAME names one")).into()
        }
        BaseNotFrozen(_) | NoSuchTag(_) => Hinted::wrap(
            error.into(),
            "take snapshots with `bluestore snapshot`, and export them once in full",
        ),
        _ => error.into(),
    }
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
