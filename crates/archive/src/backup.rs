//! Restoring the entries that an export wrote. No object appears before its last entry has verified
//! its checksum.

use std::iter;

use bluestore::{Transaction, Writable};

use crate::bulk::{Batch, Draft, Part};
use crate::error::ensure;
use crate::event::Observer;
use crate::file_info::FileInfo;
use crate::layout::{
    self, Checksum, CollectionRecord, End, Entry, Kind, MAX_SHARED, ObjectRecord, SharedRecord,
    Start, parse,
};
use crate::originals::Originals;
use crate::tar::{BLOCK, MemberKind, Members};
use crate::{Error, Event, ObjectName, Result};

const NO_ORIGINAL: Error = Error::Damaged("an object shares data that no earlier one has");

pub(crate) fn restore_tar(
    store: &dyn Writable,
    mut members: Members<'_>,
    originals: Originals<'_>,
    observer: Observer<'_>,
) -> Result<()> {
    let mut has_folders = false;
    let entries = iter::from_fn(|| next_entry(&mut members, &mut has_folders).transpose());
    restore(store, entries, originals, observer).map_err(|error| match error {
        Error::Store(_) | Error::LostBatch(..) | Error::Read(_) => error,
        _ if has_folders => Error::Repacked(error.into()),
        _ => error,
    })?;
    // Tar ends with two blocks of zeros, of which one has been read, and maybe padding.
    let trailer = members.trailer()?;
    ensure(!trailer.has_data, Error::TrailingData)?;
    ensure(trailer.leading_zeros >= BLOCK, Error::Truncated)
}

/// An export writes no folders, so one is the mark of another program.
fn next_entry(members: &mut Members<'_>, has_folders: &mut bool) -> Result<Option<Entry>> {
    while let Some(member) = members.next_member()? {
        if member.kind == MemberKind::Folder {
            *has_folders = true;
            continue;
        }
        let fits = |kind: &Kind| member.kind == MemberKind::File && member.size <= kind.max_len();
        let Some(kind) = Kind::of(&member.path).filter(fits) else {
            return Err(Error::UnexpectedEntry(member.path));
        };
        let whole = members.read_whole(&member)?;
        return Ok(Some(Entry { kind, content: whole.data, position: whole.position }));
    }
    Ok(None)
}

pub(crate) fn restore(
    store: &dyn Writable,
    mut entries: impl Iterator<Item = Result<Entry>>,
    originals: Originals<'_>,
    observer: Observer<'_>,
) -> Result<()> {
    let start = entries.next().transpose()?.filter(|entry| entry.kind == Kind::Start);
    let originals = match parse(&start.ok_or(Error::Damaged("its start is missing"))?.content)? {
        Start { format: layout::PLAIN_FORMAT } => None,
        Start { format: layout::FORMAT } => Some(originals),
        Start { format } => return Err(Error::NewerFormat(format)),
    };
    let (mut restorer, mut batch) = (Restorer { store, entries, originals, observer }, None);
    let read = restorer.read(&mut batch);
    // What arrived whole is kept, whatever came after it.
    batch.map_or(Ok(()), Batch::finish).and(read)
}

struct Restorer<'a, E> {
    store: &'a dyn Writable,
    entries: E,
    /// `None` in the format that shares nothing.
    originals: Option<Originals<'a>>,
    observer: Observer<'a>,
}

impl<'a, E: Iterator<Item = Result<Entry>>> Restorer<'a, E> {
    fn next(&mut self) -> Result<Entry> {
        let unfinished = "it stops short of its last entry: the export did not finish";
        self.entries.next().ok_or(Error::Damaged(unfinished))?
    }

    /// `batch` is the current collection's.
    fn read(&mut self, batch: &mut Option<Batch<'a>>) -> Result<()> {
        let mut seen = End::default();
        loop {
            let entry = self.next()?;
            match (entry.kind, &mut *batch) {
                (Kind::Collection, _) => {
                    let CollectionRecord { name, compression, crc32c } = parse(&entry.content)?;
                    let is_intact = crc32c == Checksum::of_collection(&name, compression);
                    ensure(is_intact, Error::Damaged("a collection's record fails its checksum"))?;
                    batch.take().map_or(Ok(()), Batch::finish)?;
                    *batch = Some(Batch::start(self.store, &name)?);
                    let mut settings = Transaction::new();
                    drop(self.store.submit(&name, settings.set_compression(compression))?);
                    seen.collections += 1;
                }
                (Kind::End, _) => {
                    ensure(seen == parse(&entry.content)?, Error::Damaged("entries are missing"))?;
                    return ensure(self.entries.next().transpose()?.is_none(), Error::TrailingData);
                }
                (_, Some(batch)) => {
                    self.read_object(entry, batch)?;
                    (self.observer)(Event::Stored);
                    seen.objects += 1;
                }
                (kind, None) => return Err(out_of_place(kind)),
            }
        }
    }

    /// Reads the object that starts with `entry`.
    fn read_object(&mut self, mut entry: Entry, batch: &mut Batch<'_>) -> Result<()> {
        let collection = batch.collection().to_owned();
        let (mut draft, mut checksum) = (batch.draft(b""), Checksum::default());
        while entry.kind != Kind::Object {
            checksum.add(entry.kind, &entry.content);
            self.add(entry, &mut draft)?;
            entry = self.next()?;
        }
        let ObjectRecord { name, size, crc32c } = parse(&entry.content)?;
        let object = ObjectName { collection, name };
        if checksum.of_object(&object.name, size) != crc32c {
            return Err(Error::Checksum(object));
        }
        skip_to(&mut draft, size)?;
        draft.publish(&object.name)?;
        let Some(originals) = &mut self.originals else { return Ok(()) };
        originals.record(&object, Some(originals.current(size, FileInfo::default())))
    }

    fn add(&mut self, entry: Entry, draft: &mut Draft<'_, '_>) -> Result<()> {
        let Entry { kind, mut content, position } = entry;
        match kind {
            Kind::Data(offset) => {
                skip_to(draft, offset)?;
                if let Some(originals) = &mut self.originals {
                    originals.add_data(offset, position, &content)?;
                }
                draft.add(Part::Data(content))
            }
            Kind::Shared(offset) => {
                skip_to(draft, offset)?;
                self.add_shared(parse(&content)?, draft)
            }
            Kind::Entries(table, _) => {
                while !content.is_empty() {
                    let (key, value) = layout::pop_entry(&mut content)?;
                    draft.add(Part::Entry(table, key, value))?;
                }
                Ok(())
            }
            Kind::OmapHeader => draft.add(Part::OmapHeader(content)),
            Kind::Start | Kind::Collection | Kind::Object | Kind::End => Err(out_of_place(kind)),
        }
    }

    fn add_shared(&self, record: SharedRecord, draft: &mut Draft<'_, '_>) -> Result<()> {
        let SharedRecord { source, offset, len } = record;
        ensure(len <= MAX_SHARED, Error::Damaged("a shared part is too long"))?;
        let range = offset..offset.saturating_add(len);
        let originals = self.originals.as_ref().ok_or(NO_ORIGINAL)?;
        let original = originals.find(&source)?.ok_or(NO_ORIGINAL)?;
        if originals.can_clone() {
            return draft.add(Part::Clone(source, range));
        }
        ensure(originals.copy(&source, &original, range, draft)? == len, NO_ORIGINAL)
    }
}

fn skip_to(draft: &mut Draft<'_, '_>, offset: u64) -> Result<()> {
    ensure(offset >= draft.size(), Error::Damaged("an object's data is out of order"))?;
    draft.skip_to(offset)
}

fn out_of_place(kind: Kind) -> Error {
    Error::UnexpectedEntry(kind.to_string().into())
}
