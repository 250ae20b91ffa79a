//! A backup that tar has unpacked into a folder, read in the order that the export wrote it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, iter};

use bluestore::Table;

use crate::event::Observer;
use crate::layout::{self, CHANGED, Entry, Kind, Named};
use crate::{Error, Event, Result};

enum Step {
    Entry(PathBuf, Kind),
    Collection(PathBuf),
    Object(PathBuf),
}

/// Whether `folder` is the top one of a backup that tar has unpacked: the one with `@archive.json`.
pub fn is_unpacked_backup(folder: &Path) -> bool {
    folder.join(Kind::Start.to_string()).exists()
}

pub(crate) fn entries(
    root: &Path,
    observer: Observer<'_>,
) -> Result<impl Iterator<Item = Result<Entry>>> {
    // The next is last.
    let mut steps = vec![Step::Entry(root.into(), Kind::End)];
    if root.join(CHANGED).is_dir() {
        let mut changed = list(&root.join(CHANGED))?;
        changed.sort();
        steps.extend(changed.into_iter().rev().filter(|path| path.is_dir()).map(Step::Object));
    }
    steps.extend(folders_by_name(root, Kind::Collection)?.rev().map(Step::Collection));
    steps.push(Step::Entry(root.into(), Kind::Start));

    let entries = iter::from_fn(move || next_entry(&mut steps).transpose());
    let report = move |entry: &Entry| observer(Event::Read(entry.content.len() as u64));
    Ok(entries.map(move |entry| entry.inspect(report)))
}

fn next_entry(steps: &mut Vec<Step>) -> Result<Option<Entry>> {
    while let Some(step) = steps.pop() {
        match step {
            Step::Entry(folder, kind) => return read_entry(&folder, kind).map(Some),
            Step::Collection(folder) => {
                steps.extend(folders_by_name(&folder, Kind::Object)?.rev().map(Step::Object));
                steps.push(Step::Entry(folder, Kind::Collection));
            }
            Step::Object(folder) => {
                // The object's checksum shows whether one is missing, so other files do no harm.
                let paths = list(&folder)?;
                let kinds = paths.iter().filter_map(|path| Kind::of(path.as_os_str().as_bytes()));
                let mut kinds: Vec<_> = kinds.collect();
                kinds.sort_by_key(|&kind| rank(kind));
                steps.extend(kinds.into_iter().rev().map(|kind| Step::Entry(folder.clone(), kind)));
            }
        }
    }
    Ok(None)
}

/// The order of an object's entries.
fn rank(kind: Kind) -> (u8, u64) {
    match kind {
        Kind::Changed | Kind::Removed => (0, 0),
        Kind::Changes(number) => (1, number),
        Kind::Data(offset) | Kind::Shared(offset) => (0, offset),
        Kind::Entries(Table::Attributes, number) => (1, number),
        Kind::Entries(Table::Omap, number) => (2, number),
        Kind::OmapHeader => (3, 0),
        _ => (4, 0),
    }
}

/// The folders in `parent`, in the order of the names that their records of this `kind` have.
fn folders_by_name(
    parent: &Path,
    kind: Kind,
) -> Result<impl DoubleEndedIterator<Item = PathBuf> + use<>> {
    let named = |folder: PathBuf| {
        let Named { name } = layout::parse(&read_entry(&folder, kind)?.content)?;
        Ok((name, folder))
    };
    let folders =
        list(parent)?.into_iter().filter(|path| path.is_dir() && !path.ends_with(CHANGED));
    let mut folders = folders.map(named).collect::<Result<Vec<_>>>()?;
    folders.sort();
    Ok(folders.into_iter().map(|(_, folder)| folder))
}

fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder).and_then(|all| all.map(|one| Ok(one?.path())).collect());
    paths.map_err(|cause| Error::ReadUnpacked(folder.into(), cause))
}

fn read_entry(folder: &Path, kind: Kind) -> Result<Entry> {
    let path = folder.join(kind.to_string());
    let unreadable = |cause| Error::ReadUnpacked(path.clone(), cause);
    let found = path.metadata().map_err(unreadable)?;
    if !found.is_file() || found.len() > kind.max_len() {
        return Err(Error::UnexpectedEntry(path.as_os_str().as_bytes().into()));
    }
    Ok(Entry { kind, content: fs::read(&path).map_err(unreadable)?.into(), position: 0 })
}
