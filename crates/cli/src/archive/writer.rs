//! Writing a store as an archive.

use std::fs::File;
use std::io::{BufWriter, IsTerminal, Seek, SeekFrom, Write};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use serde::Serialize;

use super::layout::{
    self, Checksum, CollectionRecord, End, Kind, ObjectRecord, ROOT, SharedRecord, Start,
};
use super::members::BLOCK;
use super::sharing::{self, Sharing};
use crate::console::json_bytes::JsonBytes;
use crate::console::progress;
use crate::error::Usage;
use crate::files::chunks::MAX_CHUNK;
use crate::files::output_file::sync_if_stored;
use crate::files::permissions::PRIVATE_FILE;
use crate::names::Table;
use crate::names::{Object, Selection};
use crate::objects::download;
use crate::service::client::Client;

const WRITING: &str = "cannot write the archive";

/// How an archive has the data that objects share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clones {
    Shared,
    InFull,
}

/// Writes all of the store as an archive.
pub(crate) fn write(client: &Client<'_>, out: &File, clones: Clones) -> Result<()> {
    ensure!(!out.is_terminal(), Usage("an archive is not for a terminal: name a FILE".into()));
    let progress = progress::bytes("exporting", Some(client.statfs()?.stored));
    Writer::new(client, out, clones, progress).store(|writer, object| writer.object(&object))
}

pub(super) struct Writer<'a, 's> {
    client: &'a Client<'s>,
    sharing: Option<Sharing>,
    tar: tar::Builder<BufWriter<&'a File>>,
    time: u64,
    progress: ProgressBar,
    /// The current collection's.
    folder: String,
    written: End,
    position: Position,
}

/// The bytes written so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Position(u64);

impl<'a, 's> Writer<'a, 's> {
    pub(super) fn new(
        client: &'a Client<'s>,
        out: &'a File,
        clones: Clones,
        progress: ProgressBar,
    ) -> Self {
        let tar = tar::Builder::new(BufWriter::with_capacity(256 << 10, out));
        let time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
        let (folder, written, position) = Default::default();
        let sharing = (clones == Clones::Shared).then(Sharing::default);
        Self { client, sharing, tar, time, progress, folder, written, position }
    }

    /// Writes the whole archive. `each` is to write an [`object`](Self::object), or to leave it out.
    pub(super) fn store(
        mut self,
        mut each: impl FnMut(&mut Self, Object) -> Result<()>,
    ) -> Result<()> {
        let (client, collections) = (self.client, self.client.freeze()?);
        // An archive that needs nothing of the newer format is one that every release can read.
        if self.sharing.is_some() && !sharing::is_any(client, &collections)? {
            self.sharing = None;
        }
        let format = if self.sharing.is_some() { layout::FORMAT } else { layout::PLAIN_FORMAT };
        self.record(ROOT, Kind::Start, &Start { format })?;
        for collection in collections {
            self.collection(&collection)?;
            for object in client.objects(&Selection::all_of(&collection)) {
                each(&mut self, object?)?;
            }
        }
        let end = std::mem::take(&mut self.written);
        self.record(ROOT, Kind::End, &end)?;
        let mut buffered = self.tar.into_inner().context(WRITING)?;
        buffered.flush().and_then(|()| sync_if_stored(buffered.get_ref())).context(WRITING)
    }

    pub(super) fn position(&self) -> Position {
        self.position
    }

    /// Takes back the start of an object that could not be finished. The archive must be a file.
    pub(super) fn cut_back_to(&mut self, position: Position) -> Result<()> {
        let out = self.tar.get_mut();
        self.position = position;
        out.seek(SeekFrom::Start(position.0)).context(WRITING)?;
        out.get_ref().set_len(position.0).context(WRITING)
    }

    fn collection(&mut self, name: &str) -> Result<()> {
        let number = self.written.collections;
        let label = layout::label(name.as_bytes(), number, layout::COLLECTION_LABEL);
        let compression = self.client.stat_collection(name)?.compression;
        let crc32c = Checksum::of_collection(name, compression);
        let record = CollectionRecord { name: name.to_owned(), compression, crc32c };
        let folder = format!("{ROOT}/{label}");
        self.record(&folder, Kind::Collection, &record)?;
        self.folder = folder;
        self.written.collections += 1;
        Ok(())
    }

    pub(super) fn object(&mut self, object: &Object) -> Result<()> {
        let label = layout::label(&object.name, self.written.objects, layout::OBJECT_LABEL);
        let folder = &format!("{}/{label}", self.folder);
        let (client, progress, mut checksum) =
            (self.client, self.progress.clone(), Checksum::default());
        let size = client.stat(object)?.size;
        let shared = self.shared_parts(object, size)?;
        let mut part = |kind, content: &[u8]| {
            checksum.add(kind, content);
            self.entry(folder, kind, content)
        };
        let mut done = 0;
        for next in shared.into_iter().map(Some).chain([None]) {
            let end = next.as_ref().map_or(size, |(start, _)| *start);
            download::read(client, object, done..end, |offset, data| {
                progress.inc(data.len() as u64);
                part(Kind::Data(offset), &data)
            })?;
            if let Some((start, record)) = next {
                part(Kind::Shared(start), &serde_json::to_vec(&record)?)?;
                progress.inc(record.len);
                done = start + record.len;
            }
        }
        for table in [Table::Attributes, Table::Omap] {
            let mut entries = client.entries(object, table).peekable();
            let (mut content, mut number) = (Vec::new(), 0);
            while let Some((key, value)) = entries.next().transpose()? {
                layout::push_entry(&mut content, &key, &value);
                if content.len() as u64 >= MAX_CHUNK || entries.peek().is_none() {
                    part(Kind::Entries(table, number), &std::mem::take(&mut content))?;
                    number += 1;
                }
            }
        }
        if let Some(header) = client.omap_header(object)? {
            part(Kind::OmapHeader, &header)?;
        }
        let crc32c = checksum.of_object(&object.name, size);
        let record = ObjectRecord { name: JsonBytes::new(&object.name), size, crc32c };
        self.record(folder, Kind::Object, &record)?;
        self.written.objects += 1;
        Ok(())
    }

    /// The parts that earlier objects have, each with its offset.
    fn shared_parts(&mut self, object: &Object, size: u64) -> Result<Vec<(u64, SharedRecord)>> {
        let Some(sharing) = &mut self.sharing else { return Ok(Vec::new()) };
        let parts = sharing.add(self.client, object, size)?.into_iter().map(|shared| {
            let Object { collection, name } = sharing.source_of(&shared);
            let (collection, name) = (collection.clone(), JsonBytes::new(name));
            let (offset, len) = (shared.source_offset, shared.range.end - shared.range.start);
            (shared.range.start, SharedRecord { collection, name, offset, len })
        });
        Ok(parts.collect())
    }

    fn record(&mut self, folder: &str, kind: Kind, record: &impl Serialize) -> Result<()> {
        self.entry(folder, kind, (serde_json::to_string(record)? + "\n").as_bytes())
    }

    fn entry(&mut self, folder: &str, kind: Kind, content: &[u8]) -> Result<()> {
        let mut header = tar::Header::new_ustar();
        header.set_path(format!("{folder}/{kind}"))?;
        header.set_entry_type(tar::EntryType::Regular);
        header.set_size(content.len() as u64);
        header.set_mode(PRIVATE_FILE);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(self.time);
        header.set_cksum();
        self.position.0 += BLOCK + (content.len() as u64).next_multiple_of(BLOCK);
        self.tar.append(&header, content).context(WRITING)
    }
}
