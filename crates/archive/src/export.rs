//! Writing a backup.

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::{fmt, mem};

use bluestore::{CollectionStat, ErrorKind, Query, Readable, SharedData, Table, Writable};
use serde::Serialize;

use crate::bulk::{self, MAX_CHUNK};
use crate::error::ensure;
use crate::history::Scope;
use crate::layout::{self, Checksum, CollectionRecord, End, Kind, ObjectRecord, ROOT, Start};
use crate::layout::{CHANGED, Change, ChangedRecord};
use crate::plan::{self, Group, Item, Listed, Since};
use crate::tar::BLOCK;
use crate::{Error, ObjectName, Result, changes, rbd};

/// What tar gives an unpacked entry: private, since it holds a store's data.
const MODE: u32 = 0o600;

/// Of every entry, so that the same store gives the same bytes. It is the start of 2000: tar warns of 0.
const TIME: u64 = 946_684_800;

/// Writes all of `store`, as of one moment, to `out`. Writers go on meanwhile. A file is not synced.
pub fn export(store: &dyn Writable, out: impl Write) -> Result<()> {
    Export::new(&*store.snapshot(None)?).write(out)
}

/// An [`export`] with options, of a part of a store, or of what has changed.
#[must_use]
pub struct Export<'a> {
    snapshot: &'a dyn Readable,
    scope: Scope,
    since: Option<Since>,
    plain: bool,
    progress: &'a dyn Fn(u64),
}

impl<'a> Export<'a> {
    /// Exports the collections of `snapshot`. Anything else must not change meanwhile.
    pub fn new(snapshot: &'a dyn Readable) -> Self {
        Self { snapshot, scope: Scope::Store, since: None, plain: false, progress: &|_| {} }
    }

    /// Leaves out all that is not in `scope`.
    pub fn only(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    /// Writes only what has changed. An import applies that whole or not at all.
    pub fn since(self, since: Since) -> Self {
        Self { since: Some(since), ..self }
    }

    /// Sets whether each clone's data is written in full, in the format that every release imports.
    /// That keeps no quota, and no object frozen.
    pub fn plain(self, plain: bool) -> Self {
        Self { plain, ..self }
    }

    /// Has `progress` called with the length of each piece of data that is exported.
    pub fn on_progress(self, progress: &'a dyn Fn(u64)) -> Self {
        Self { progress, ..self }
    }

    /// Writes the archive.
    pub fn write(self, out: impl Write) -> Result<()> {
        self.write_each(out, |writer, object| writer.object(&object))
    }

    /// Writes the data of the one object that is its scope as an `rbd diff v1`, the format of Ceph's
    /// `rbd export-diff`. The diff's snapshots are named by the tags of the base and of the object,
    /// if that is frozen.
    pub fn write_rbd_diff(self, out: impl Write) -> Result<()> {
        let Scope::Object(object) = &self.scope else { return Err(Error::RbdOfMany) };
        let base = self.since.map(|since| match since {
            Since::Object(base) => Ok::<_, Error>(base),
            Since::Tag(tag) => Ok(tag.of(&Listed::new(self.snapshot, object.clone())?.stem())),
        });
        let base = base.transpose()?;
        base.iter()
            .try_for_each(|base| Listed::new(self.snapshot, base.clone())?.as_base().map(drop))?;
        let is_own = |base: &ObjectName| base.split_tag().0 == object.split_tag().0;
        ensure(base.as_ref().is_none_or(is_own), Error::RbdOfOther)?;
        rbd::write(self.snapshot, (base.as_ref(), object), self.progress, out)
    }

    /// `each` is to write an [`object`](Writer::object), or to leave it out.
    pub(crate) fn write_each<W: Write>(
        self,
        out: W,
        mut each: impl FnMut(&mut Writer<'a, W>, ObjectName) -> Result<()>,
    ) -> Result<()> {
        let Self { snapshot, scope, since, plain, progress } = self;
        ensure(!plain || since.is_none(), Error::PlainSince)?;
        scope.check_exists(snapshot)?;
        let collections = scope.collections(snapshot)?;
        let groups = match &since {
            Some(since) => vec![plan::changes(snapshot, &scope, since)?],
            None if plain => Vec::new(),
            None => plan::families(special_objects(snapshot, &scope, &collections)?),
        };
        let mut settings = Vec::new();
        for name in collections {
            let CollectionStat { compression, quota, .. } = snapshot.stat_collection(&name)?;
            let quota = quota.filter(|_| !plain);
            let crc32c = Checksum::of_collection(&name, compression, quota);
            settings.push(CollectionRecord { name, compression, quota, crc32c });
        }
        let mut writer = Writer {
            snapshot,
            progress,
            tar: ::tar::Builder::new(BufWriter::with_capacity(256 << 10, out)),
            folder: String::new(),
            written: End::default(),
            position: 0,
        };
        // An archive that needs nothing of the newer format is one that every release can read.
        let is_plain = groups.is_empty() && settings.iter().all(|record| record.quota.is_none());
        let format = if is_plain { layout::PLAIN_FORMAT } else { layout::FORMAT };
        let items = groups.iter().flat_map(|group| &group.items);
        let has_bases = since.is_some() || items.clone().any(|it| it.listed.stat.frozen.is_some());
        let moment = match has_bases.then(|| snapshot.moment()) {
            Some(Err(error)) if matches!(error.kind(), ErrorKind::Unsupported(_)) => None,
            moment => moment.transpose()?,
        };
        writer.record(
            ROOT,
            Kind::Start,
            &Start { format, incremental: since.is_some(), moment },
        )?;
        let grouped: HashSet<_> = items.map(|item| &item.listed.object).collect();
        for record in &settings {
            writer.collection(record)?;
            for object in scope.objects(snapshot, &record.name).take_while(|_| since.is_none()) {
                Some(object?)
                    .filter(|it| !grouped.contains(it))
                    .map_or(Ok(()), |it| each(&mut writer, it))?;
            }
        }
        groups.iter().try_for_each(|group| writer.group(group))?;
        let end = mem::take(&mut writer.written);
        writer.record(ROOT, Kind::End, &end)?;
        writer.tar.into_inner().and_then(|mut out| out.flush()).map_err(Error::Write)
    }
}

impl fmt::Debug for Export<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Export").field("plain", &self.plain).finish_non_exhaustive()
    }
}

fn special_objects(
    store: &dyn Readable,
    scope: &Scope,
    collections: &[String],
) -> Result<Vec<Listed>> {
    let objects = collections.iter().flat_map(|collection| scope.objects(store, collection));
    let listed = objects.map(|object| Listed::new(store, object?));
    listed.filter(|listed| listed.as_ref().map_or(true, Listed::is_special)).collect()
}

pub(crate) struct Writer<'a, W: Write> {
    snapshot: &'a dyn Readable,
    progress: &'a dyn Fn(u64),
    tar: ::tar::Builder<BufWriter<W>>,
    /// The current collection's.
    folder: String,
    written: End,
    /// The bytes written so far.
    position: u64,
}

impl<W: Write> Writer<'_, W> {
    fn collection(&mut self, record: &CollectionRecord) -> Result<()> {
        let number = self.written.collections;
        let label = layout::label(record.name.as_bytes(), number, layout::COLLECTION_LABEL);
        let folder = format!("{ROOT}/{label}");
        self.record(&folder, Kind::Collection, record)?;
        self.folder = folder;
        self.written.collections += 1;
        Ok(())
    }

    pub(crate) fn object(&mut self, object: &ObjectName) -> Result<()> {
        let (ObjectName { collection, name }, Self { snapshot, progress, .. }) = (object, &*self);
        let (snapshot, progress, mut checksum) = (*snapshot, *progress, Checksum::default());
        let label = layout::label(name, self.written.objects, layout::OBJECT_LABEL);
        let folder = &format!("{}/{label}", self.folder);
        let size = snapshot.stat(collection, name)?.size;
        let mut part = |kind, content: &[u8]| {
            checksum.add(kind, content);
            self.entry(folder, kind, content)
        };
        bulk::read_data(snapshot, object, 0..size, |offset, data| {
            progress(data.len() as u64);
            part(Kind::Data(offset), &data)
        })?;
        for table in [Table::Attributes, Table::Omap] {
            let list = |query: &Query| snapshot.entries(collection, name, table, query);
            let mut entries = Query::all().items(list).peekable();
            let (mut content, mut number) = (Vec::new(), 0);
            while let Some((key, value)) = entries.next().transpose()? {
                layout::push_entry(&mut content, &key, &value);
                if content.len() as u64 >= MAX_CHUNK || entries.peek().is_none() {
                    part(Kind::Entries(table, number), &mem::take(&mut content))?;
                    number += 1;
                }
            }
        }
        if let Some(header) = snapshot.omap_get_header(collection, name)? {
            part(Kind::OmapHeader, &header)?;
        }
        self.end_object(folder, checksum, name, size)
    }

    fn end_object(
        &mut self,
        folder: &str,
        checksum: Checksum,
        name: &[u8],
        size: u64,
    ) -> Result<()> {
        let record =
            ObjectRecord { name: name.into(), size, crc32c: checksum.of_object(name, size) };
        self.written.objects += 1;
        self.record(folder, Kind::Object, &record)
    }

    fn group(&mut self, Group { items, removed }: &Group) -> Result<()> {
        let mut sharing = SharedData::default();
        for (item, index) in items.iter().zip(0..) {
            self.changed(item, index, &mut sharing)?;
            sharing.end_object();
        }
        for record in removed {
            let (folder, checksum) = self.start_changed(&record.object, Kind::Removed, record)?;
            self.end_object(&folder, checksum, &record.object.name, 0)?;
        }
        Ok(())
    }

    /// Its folder starts with a number, which keeps the order if the archive is unpacked.
    fn start_changed(
        &mut self,
        object: &ObjectName,
        kind: Kind,
        record: &impl Serialize,
    ) -> Result<(String, Checksum)> {
        let (number, record) = (self.written.objects, json(record) + "\n");
        let label = layout::label(&object.name, number, layout::OBJECT_LABEL);
        let (folder, mut checksum) =
            (format!("{ROOT}/{CHANGED}/{number:020}-{label}"), Checksum::default());
        checksum.add(kind, record.as_bytes());
        self.entry(&folder, kind, record.as_bytes()).map(|()| (folder, checksum))
    }

    fn changed(&mut self, item: &Item, index: u64, sharing: &mut SharedData) -> Result<()> {
        let (Listed { object, stat, .. }, snapshot, progress) =
            (&item.listed, self.snapshot, self.progress);
        let (base, base_name) = changes::best_base(snapshot, item)?.cloned().unzip();
        let (size, frozen) = (stat.size, stat.frozen.map(Into::into));
        let record = ChangedRecord { object: object.clone(), size, index, base, frozen };
        let (folder, mut checksum) = self.start_changed(object, Kind::Changed, &record)?;

        let (mut content, mut number) = (Vec::new(), 0);
        let mut flush = |content: &mut Vec<u8>| {
            checksum.add(Kind::Changes(number), content);
            self.entry(&folder, Kind::Changes(number), &mem::take(content)).map(|()| number += 1)
        };
        changes::each_change(snapshot, (base_name.as_ref(), object), sharing, |change| {
            if let Change::Data { data, .. } = &change {
                progress(data.len() as u64);
            }
            content =
                postcard::to_extend(&change, mem::take(&mut content)).expect("a change encodes");
            if content.len() as u64 >= MAX_CHUNK { flush(&mut content) } else { Ok(()) }
        })?;
        if !content.is_empty() {
            flush(&mut content)?;
        }
        self.end_object(&folder, checksum, &object.name, size)
    }

    fn record(&mut self, folder: &str, kind: Kind, record: &impl Serialize) -> Result<()> {
        self.entry(folder, kind, (json(record) + "\n").as_bytes())
    }

    fn entry(&mut self, folder: &str, kind: Kind, content: &[u8]) -> Result<()> {
        let mut header = ::tar::Header::new_ustar();
        header.set_path(format!("{folder}/{kind}")).map_err(Error::Write)?;
        header.set_entry_type(::tar::EntryType::Regular);
        header.set_size(content.len() as u64);
        header.set_mode(MODE);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(TIME);
        header.set_cksum();
        self.position += BLOCK + (content.len() as u64).next_multiple_of(BLOCK);
        self.tar.append(&header, content).map_err(Error::Write)
    }
}

#[cfg(feature = "salvage")]
impl Writer<'_, &std::fs::File> {
    /// Writes the object whole, or else takes back its start and gives the store's reason.
    pub(crate) fn try_object(&mut self, object: &ObjectName) -> Result<bluestore::Result<()>> {
        use std::io::{Seek, SeekFrom};
        let start = self.position;
        match self.object(object) {
            Err(Error::Store(cause)) => {
                self.position = start;
                let out = self.tar.get_mut();
                let cut =
                    out.seek(SeekFrom::Start(start)).and_then(|_| out.get_ref().set_len(start));
                cut.map(|()| Err(cause)).map_err(Error::Write)
            }
            written => written.map(Ok),
        }
    }
}

fn json(record: &impl Serialize) -> String {
    serde_json::to_string(record).expect("a record has only strings and numbers")
}
