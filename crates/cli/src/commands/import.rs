//! `bluestore import`.

use std::cell::RefCell;
use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use bluestore::Escaped;
use bluestore_archive::{Error, Event, Import, is_unpacked_backup};

use crate::args::{named_file, parse_selection};
use crate::console::progress::Tally;
use crate::console::text::counted;
use crate::error::{Hinted, Usage, store_error};
use crate::files::input;
use crate::mount::args::{StoreArgs, streaming_options};
use crate::names::Selection;

/// Read an archive that `export` wrote, an ordinary tar or an rbd diff into a store
///
/// Objects of the same name are replaced, and others stay. A collection takes the archive's
/// compression. Each object arrives whole or not at all, and so does all of an incremental archive.
///
/// An `rbd diff v1` is applied to the snapshot of the disk --into that it starts from. Such a diff
/// or an incremental archive is refused if it would destroy a change that only this store has.
///
/// Of an ordinary tar, each file, link, named pipe and device node becomes an object, as with
/// `put -r`. The first folder of its path is the collection, unless --into names one.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bluestore mkfs restored --size 10G && bluestore import restored backup.tar
  gunzip < backup.tar.gz | bluestore import restored
  bluestore import store source.tar --into code/v1
  rbd export-diff --from-snap monday vm@tuesday - | bluestore import store --into disks/vm")]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The archive to read, or - for standard input, which is the default; or the folder of an
    /// unpacked backup
    file: Option<PathBuf>,

    /// Where an ordinary tar's files go: COLLECTION, or COLLECTION/PREFIX; for an rbd diff, the disk
    #[arg(long, value_name = "COLLECTION", value_parser = parse_selection())]
    into: Option<Selection>,

    /// Apply an incremental archive or an rbd diff even over objects that have changed here
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let path = named_file(&args.file);
    let is_typed = path.is_none() && io::stdin().is_terminal();
    ensure!(!is_typed, Usage("name the archive's FILE, or pipe it in".into()));
    if let Some(folder) = path.filter(|path| path.is_dir()) {
        let usage = "the archive is a file, or a folder with @archive.json, and comes last: \
                     `bluestore import STORE FILE`";
        ensure!(is_unpacked_backup(folder), Usage(usage.into()));
        return import(&args, None, |import| import.read_folder(folder));
    }
    let file = input::open(path, &args.store.store_files())?;
    let len = Some(file.metadata()?).filter(|found| found.is_file()).map(|found| found.len());
    import(&args, len, |import| import.read_file(&file))
}

fn import(
    args: &Args,
    len: Option<u64>,
    read: impl FnOnce(Import<'_>) -> Result<(), Error>,
) -> Result<()> {
    args.store.open(streaming_options(), |store| {
        let report = RefCell::new(Report { tally: Tally::new("importing"), stored: 0, file: None });
        len.inspect(|&len| report.borrow().tally.progress().set_length(len));
        let observer = |event: Event<'_>| report.borrow_mut().note(event);
        let mut import = Import::new(store)
            .exclusive(args.store.is_mounted.get())
            .force(args.force)
            .on_event(&observer);
        if let Some(into) = args.into.clone().map(Selection::into_folder) {
            import = import.destination(&into.collection, into.prefix());
        }
        if let Some(into) = args.into.as_ref().filter(|into| !into.prefix().is_empty()) {
            import = import.image(into.object(b""));
        }
        let outcome = read(import);
        report.into_inner().finish(outcome)
    })
}

/// Tells the user how an import goes.
struct Report {
    tally: Tally,
    stored: u64,
    /// The one of an ordinary tar that is being read.
    file: Option<String>,
}

impl Report {
    fn note(&mut self, event: Event<'_>) {
        match event {
            Event::Read(bytes) => self.tally.progress().inc(bytes),
            Event::Started(path) => self.file = Some(Escaped::new(path).to_string()),
            Event::Stored => {
                (self.stored, self.file) = (self.stored + 1, None);
                self.tally.succeed();
            }
            Event::Failed(error) => {
                let error = match error {
                    Error::Store(error) => error.clone().into(),
                    Error::NoCollection => anyhow!("{error}: name one with --into"),
                    _ => anyhow!("{error}"),
                };
                self.tally.fail(&error.context(self.file.take().unwrap_or_default()));
            }
            _ => {}
        }
    }

    fn finish(self, outcome: Result<(), Error>) -> Result<()> {
        let error = match outcome {
            Ok(()) | Err(Error::Incomplete { .. }) => return self.tally.finish(),
            Err(error) => error,
        };
        let usage =
            "an archive from `bluestore export` names its own collections: leave out --into";
        ensure!(!matches!(error, Error::DestinationForBackup), Usage(usage.into()));
        let usage = "an rbd diff does not say which disk it is for: add --into COLLECTION/NAME";
        ensure!(!matches!(error, Error::RbdWithoutImage), Usage(usage.into()));
        let has_stored = self.stored > 0 && !matches!(error, Error::NotApplied(_));
        let (hint, error) = (hint(&error), anyhow::Error::new(error));
        let error = match self.file {
            Some(file) => error.context(format!("stopped at {file}")),
            None if !has_stored || store_error(&error).is_some() => error,
            None => {
                error.context(format!("stopped after {}", counted(self.stored, "whole object")))
            }
        };
        Err(hint.into_iter().fold(error, Hinted::wrap))
    }
}

fn hint(error: &Error) -> Option<String> {
    const REPACKED: &str = "if this is a backup that was unpacked and packed again, unpack it, and \
                            give `import` the folder that has @archive.json";
    Some(match error {
        Error::BackupEntry { is_nested: true, .. } => format!("{REPACKED}; --into stores it as plain files"),
        Error::BackupEntry { .. } | Error::Repacked(_) => REPACKED.into(),
        Error::NotApplied(cause) => return hint(cause),
        Error::WrongBase(..) => "import the earlier backups first, in order, or start again from a full one".into(),
        Error::TargetChanged(_) => "to keep it, rename it with `bluestore mv`; --force replaces or removes all such objects".into(),
        Error::TargetNewer(_) => "import archives in the order of their export; --force rolls back".into(),
        Error::TargetFrozen(_) => "rename or remove that one first".into(),
        Error::NotTar => "pipe a compressed one through its decompressor; for other files, see `bluestore put -r`".into(),
        _ => return None,
    })
}
