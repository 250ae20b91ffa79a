//! Writing a backup.

use std::io::{BufWriter, Write};
use std::time::SystemTime;
use std::{fmt, mem};

use bluestore::{Query, Readable, Table, Writable};
use serde::Serialize;

use crate::bulk::{self, MAX_CHUNK};
use crate::layout::{self, Checksum, CollectionRecord, End, Kind, ObjectRecord, ROOT, Start};
use crate::sharing::{self, Sharing};
use crate::tar::BLOCK;
use crate::{Error, ObjectName, Result};

/// What tar gives an unpacked entry: private, since it holds a store's data.
const MODE: u32 = 0o600;

/// Writes all of `store`, as of one moment, to `out`. Writers go on meanwhile. A file is not synced.
pub fn export(store: &dyn Writable, out: impl Write) -> Result<()> {
    Export::new(&*store.snapshot(None)?).write(out)
}

/// An [`export`] with options, or of one collection.
#[must_use]
pub struct Export<'a> {
    snapshot: &'a dyn Readable,
    plain: bool,
    progress: &'a dyn Fn(u64),
}

impl<'a> Export<'a> {
    /// Exports the collections of `snapshot`. Anything else must not change meanwhile.
    pub fn new(snapshot: &'a dyn Readable) -> Self {
        Self { snapshot, plain: false, progress: &|_| {} }
    }

    /// Sets whether each clone's data is written in full, in the format that every release imports.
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

    /// `each` is to write an [`object`](Writer::object), or to leave it out.
    pub(crate) fn write_each<W: Write>(
        self,
        out: W,
        mut each: impl FnMut(&mut Writer<'a, W>, ObjectName) -> Result<()>,
    ) -> Result<()> {
        let Self { snapshot, plain, progress } = self;
        let collections = snapshot.collections()?;
        let objects = || collections.iter().flat_map(|collection| objects_of(snapshot, collection));
        // An archive that needs nothing of the newer format is one that every release can read.
        let shares = !plain && sharing::is_any(snapshot, objects())?;
        let mut writer = Writer {
            snapshot,
            progress,
            sharing: shares.then(Sharing::default),
            tar: ::tar::Builder::new(BufWriter::with_capacity(256 << 10, out)),
            time: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
            folder: String::new(),
            written: End::default(),
            position: 0,
        };
        let format = if shares { layout::FORMAT } else { layout::PLAIN_FORMAT };
        writer.record(ROOT, Kind::Start, &Start { format })?;
        for collection in &collections {
            writer.collection(collection)?;
            objects_of(snapshot, collection).try_for_each(|object| each(&mut writer, object?))?;
        }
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

fn objects_of(store: &dyn Readable, collection: &str) -> impl Iterator<Item = Result<ObjectName>> {
    let names = Query::all().items(|query| store.list(collection, query));
    names.map(|name| Ok(ObjectName { collection: collection.to_owned(), name: name? }))
}

pub(crate) struct Writer<'a, W: Write> {
    snapshot: &'a dyn Readable,
    progress: &'a dyn Fn(u64),
    sharing: Option<Sharing>,
    tar: ::tar::Builder<BufWriter<W>>,
    time: u64,
    /// The current collection's.
    folder: String,
    written: End,
    /// The bytes written so far.
    position: u64,
}

impl<W: Write> Writer<'_, W> {
    fn collection(&mut self, name: &str) -> Result<()> {
        let number = self.written.collections;
        let label = layout::label(name.as_bytes(), number, layout::COLLECTION_LABEL);
        let compression = self.snapshot.stat_collection(name)?.compression;
        let crc32c = Checksum::of_collection(name, compression);
        let record = CollectionRecord { name: name.to_owned(), compression, crc32c };
        let folder = format!("{ROOT}/{label}");
        self.record(&folder, Kind::Collection, &record)?;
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
        let shared = self.sharing.as_mut().map(|sharing| sharing.add(snapshot, object, size));
        let mut part = |kind, content: &[u8]| {
            checksum.add(kind, content);
            self.entry(folder, kind, content)
        };
        let mut done = 0;
        for next in shared.transpose()?.into_iter().flatten().map(Some).chain([None]) {
            let end = next.as_ref().map_or(size, |(start, _)| *start);
            bulk::read_data(snapshot, object, done..end, |offset, data| {
                progress(data.len() as u64);
                part(Kind::Data(offset), &data)
            })?;
            if let Some((start, record)) = next {
                part(Kind::Shared(start), json(&record).as_bytes())?;
                progress(record.len);
                done = start + record.len;
            }
        }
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
        let crc32c = checksum.of_object(name, size);
        let record = ObjectRecord { name: name.clone(), size, crc32c };
        self.record(folder, Kind::Object, &record)?;
        self.written.objects += 1;
        Ok(())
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
        header.set_mtime(self.time);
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
