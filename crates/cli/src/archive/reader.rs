//! Reading a tar stream into a store, as a backup or as an ordinary tar.

use std::fs::File;
use std::io::{self, Read, Seek};

use anyhow::{Context, Result, ensure};
use bluestore::Escaped;

use super::layout::{self, Entry, Kind, REPACKED};
use super::members::{self, BLOCK, BadArchive, MemberKind, Members};
use super::originals::Seekable;
use super::{backup, ordinary};
use crate::console::progress;
use crate::error::{Hinted, is_from_store};
use crate::files::chunks;
use crate::names::Selection;
use crate::service::client::Client;

const FOREIGN: &str = "this is not a tar archive: pipe a compressed one through its decompressor; \
                       for other files, see `bluestore put -r`";

/// Adds the objects of the archive in `file` to the store. `into` is for an ordinary tar.
pub(crate) fn read(client: &Client<'_>, mut file: File, into: Option<&Selection>) -> Result<()> {
    let len = Some(file.metadata()?).filter(|found| found.is_file()).map(|found| found.len());
    let seekable = match len {
        Some(_) => Some(Seekable { start: file.stream_position()?, file: file.try_clone()? }),
        None => None,
    };
    let start = chunks::read_up_to(&mut file, BLOCK).map_err(BadArchive::Unreadable)?;
    ensure!(!start.is_empty(), "the archive is empty");
    let input = io::Cursor::new(start.clone()).chain(file);
    let first = format!("{}/{}\0", layout::ROOT, Kind::Start);
    if !start.starts_with(&first.as_bytes()[..first.len().min(start.len())]) {
        ensure!(members::is_header(&start), FOREIGN);
        return ordinary::read(client, Members::new(input), seekable, into);
    }
    backup::check_no_into(into)?;

    let mut members = Members::new(progress::bytes("importing", len).wrap_read(input));
    let mut has_folders = false;
    let entries = std::iter::from_fn(|| next_entry(&mut members, &mut has_folders).transpose());
    backup::restore(client, entries, seekable).map_err(|error| {
        if has_folders && !is_from_store(&error) { Hinted::wrap(error, REPACKED) } else { error }
    })?;
    // Tar ends with two blocks of zeros, of which one has been read, and maybe padding.
    let trailer = members.trailer()?;
    ensure!(!trailer.has_data, "more follows the archive's end: import one archive at a time");
    ensure!(trailer.zeros >= BLOCK, BadArchive::Truncated);
    Ok(())
}

/// `export` writes no folders, so one is the mark of another program.
fn next_entry(members: &mut Members<'_>, has_folders: &mut bool) -> Result<Option<Entry>> {
    while let Some(member) = members.next_member()? {
        if member.kind == MemberKind::Folder {
            *has_folders = true;
            continue;
        }
        let fits = |kind: &Kind| member.kind == MemberKind::File && member.size <= kind.max_len();
        let kind = Kind::of(&member.path).filter(fits).with_context(|| {
            let path = Escaped::new(&member.path);
            format!("`bluestore export` did not write the archive's entry {path}")
        })?;
        let whole = members.read_whole(&member)?;
        return Ok(Some(Entry { kind, content: whole.data, position: whole.position }));
    }
    Ok(None)
}
