//! Restoring the entries that an export wrote. No object appears before its last entry has verified
//! its checksum.

use std::iter;

use bluestore::{Transaction, Writable};

use crate::bulk::{Batch, Draft, Part};
use crate::error::ensure;
use crate::event::Observer;
use crate::file_info::FileInfo;
use crate::group::Groups;
use crate::guard::Mark;
use crate::layout::{
    self, ChangedRecord, Checksum, CollectionRecord, End, Entry, Kind, MAX_SHARED, ObjectRecord,
    SharedRecord, Start, parse,
};
use crate::originals::Originals;
use crate::tar::{BLOCK, MemberKind, Members};
use crate::{Error, Event, ObjectName, Result};

const NO_ORIGINAL: Error = Error::Damaged("an object shares data that no earlier one has");

pub(crate) fn restore_tar(
    store: &dyn Writable,
    members: Members<'_>,
    originals: Originals<'_>,
    force: bool,
    observer: Observer<'_>,
) -> Result<()> {
    let (mut members, mut has_folders) = (Some(members), false);
    let entries = iter::from_fn(|| {
        let next = next_entry(members.as_mut()?, &mut has_folders).transpose();
        next.or_else(|| members.take().and_then(|members| check_end(members).err()).map(Err))
    });
    restore(store, entries, originals, force, observer).map_err(|error| match error {
        Error::Store(_) | Error::LostBatch(..) | Error::Read(_) | Error::NotApplied(_) => error,
        _ if has_folders => Error::Repacked(error.into()),
        _ => error,
    })
}

/// Tar ends with two blocks of zeros, of which one has been read, and maybe padding.
fn check_end(members: Members<'_>) -> Result<()> {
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
    force: bool,
    observer: Observer<'_>,
) -> Result<()> {
    let start = entries.next().transpose()?.filter(|entry| entry.kind == Kind::Start);
    let Start { format, incremental, moment } =
        parse(&start.ok_or(Error::Damaged("its start is missing"))?.content)?;
    let mark = moment.as_ref().map(Mark::of);
    let (originals, groups) = match format {
        layout::PLAIN_FORMAT => (None, None),
        layout::SHARED_FORMAT => (Some(originals), None),
        layout::FORMAT => (None, Some(Groups::new(store, incremental, mark, force)?)),
        _ => return Err(Error::NewerFormat(format)),
    };
    let settings = Vec::new();
    let mut restorer =
        Restorer { store, entries, incremental, originals, groups, settings, observer };
    let mut batch = None;
    let read = restorer.read(&mut batch);
    let Restorer { groups, settings, .. } = restorer;
    let finish = move || groups.map_or(Ok(()), Groups::finish);
    if !incremental {
        // What arrived whole is kept, whatever came after it.
        batch.map_or(Ok(()), Batch::finish).and(finish()).and(read)?;
    } else {
        match read.map(|()| finish()) {
            Err(cause) | Ok(Err(cause @ Error::TargetChanged(_))) => {
                // One that has been used meanwhile stays.
                let remove = |name| store.commit(name, Transaction::new().remove_collection());
                settings.iter().filter(|it| it.is_new).for_each(|it| _ = remove(&it.record.name));
                return Err(Error::NotApplied(cause.into()));
            }
            Ok(finished) => finished?,
        }
    }
    settings.iter().try_for_each(|settings| settings.finish(store, incremental))
}

struct Settings {
    record: CollectionRecord,
    /// Whether the import has made the collection.
    is_new: bool,
}

impl Settings {
    /// A quota comes last, so that it cannot keep out the collection's own objects. One that the
    /// collection has already stays, unless the archive is incremental.
    fn finish(&self, store: &dyn Writable, incremental: bool) -> Result<()> {
        let (CollectionRecord { name, compression, quota, .. }, mut change) =
            (&self.record, Transaction::new());
        if incremental {
            change.set_compression(*compression);
        }
        let own = store.stat_collection(name)?.quota;
        if own != *quota && (incremental || own.is_none()) {
            change.set_quota(*quota);
        }
        if change.is_empty() { Ok(()) } else { Ok(store.commit(name, &change)?) }
    }
}

struct Restorer<'a, E> {
    store: &'a dyn Writable,
    entries: E,
    incremental: bool,
    /// Each is for one format.
    originals: Option<Originals<'a>>,
    groups: Option<Groups<'a>>,
    settings: Vec<Settings>,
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
                    batch.take().map_or(Ok(()), Batch::finish)?;
                    *batch = self.start_collection(parse(&entry.content)?)?;
                    seen.collections += 1;
                }
                (Kind::End, _) => {
                    ensure(seen == parse(&entry.content)?, Error::Damaged("entries are missing"))?;
                    return ensure(self.entries.next().transpose()?.is_none(), Error::TrailingData);
                }
                (Kind::Changed | Kind::Removed, _) => {
                    batch.take().map_or(Ok(()), Batch::finish)?;
                    self.read_changed(entry)?;
                    seen.objects += 1;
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

    /// An incremental archive has no whole objects, and changes nothing before its end.
    fn start_collection(&mut self, record: CollectionRecord) -> Result<Option<Batch<'a>>> {
        let CollectionRecord { ref name, compression, quota, crc32c } = record;
        let is_intact = crc32c == Checksum::of_collection(name, compression, quota);
        ensure(is_intact, Error::Damaged("a collection's record fails its checksum"))?;
        let is_new = self.store.stat_collection(name).is_err();
        let version = self.groups.as_ref().and_then(Groups::version);
        let batch = Batch::start(self.store, name)?.with_version(version);
        if is_new || !self.incremental {
            drop(self.store.submit(name, Transaction::new().set_compression(compression))?);
        }
        self.settings.push(Settings { record, is_new });
        Ok((!self.incremental).then_some(batch))
    }

    /// Reads the changed or removed object that starts with `first`.
    fn read_changed(&mut self, first: Entry) -> Result<()> {
        let mut groups = self.groups.take().ok_or_else(|| out_of_place(first.kind))?;
        let read = self.add_to(&mut groups, first);
        self.groups = Some(groups);
        read
    }

    fn add_to(&mut self, groups: &mut Groups<'a>, first: Entry) -> Result<()> {
        let (object, mut checksum) = (parse::<ObjectName>(&first.content)?, Checksum::default());
        checksum.add(first.kind, &first.content);
        let mut building = match first.kind {
            Kind::Changed => {
                let record: ChangedRecord = parse(&first.content)?;
                if record.index == 0 && !self.incremental {
                    groups.end_group()?;
                }
                Some(groups.start(record)?)
            }
            _ => None,
        };
        let last = loop {
            let entry = self.next()?;
            match (entry.kind, &mut building) {
                (Kind::Object, _) => break entry,
                (Kind::Changes(_), Some(building)) => {
                    checksum.add(entry.kind, &entry.content);
                    groups.apply(building, entry.content)?;
                }
                (kind, _) => return Err(out_of_place(kind)),
            }
        };
        let ObjectRecord { name, size, crc32c } = parse(&last.content)?;
        ensure(checksum.of_object(&name, size) == crc32c, Error::Checksum(object.clone()))?;
        match building {
            Some(building) => groups.add(building).map(|()| (self.observer)(Event::Stored)),
            None if self.incremental => groups.remove(parse(&first.content)?),
            None => Err(out_of_place(first.kind)),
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
            _ => Err(out_of_place(kind)),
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
