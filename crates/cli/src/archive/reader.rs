//! Reading an archive into a store.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Escaped, Store, Transaction};
use serde::de::DeserializeOwned;

use super::layout::{self, Checksum, CollectionRecord, End, Kind, Start};
use super::staging::Staging;
use crate::console::progress;
use crate::console::text::counted;
use crate::objects::batch::Batch;
use crate::objects::collection;

const TAR_BLOCK: u64 = 512;
const TRUNCATED: &str = "the archive is truncated";

/// Adds the objects of the archive in `file` to `store`.
pub fn read(store: &Store, file: File) -> Result<()> {
    let len = Some(file.metadata()?).filter(|found| found.is_file()).map(|found| found.len());
    let progress = progress::bytes("importing", len);
    let mut importer = Importer { store, current: None, seen: End::default() };
    let read = importer.read(Input { inner: progress.wrap_read(file), ended: false });
    let objects = counted(importer.seen.objects, "whole object");
    // What arrived whole is kept, whatever came after it.
    importer.finish_collection()?;
    match read {
        Err(error) if importer.seen.objects > 0 && !error.is::<bluestore::Error>() => {
            Err(error.context(format!("stopped after {objects}")))
        }
        read => read,
    }
}

/// Remembers running out, which the tar crate reports only in words.
struct Input {
    inner: indicatif::ProgressBarIter<File>,
    ended: bool,
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.ended |= count == 0 && !buffer.is_empty();
        Ok(count)
    }
}

struct Importer<'a> {
    store: &'a Store,
    current: Option<(Batch<'a>, Staging<'a>)>,
    seen: End,
}

impl Importer<'_> {
    fn read(&mut self, input: Input) -> Result<()> {
        let mut input = BufReader::with_capacity(256 << 10, input);
        let start = input.fill_buf().context("cannot read the archive")?;
        ensure!(!start.is_empty(), "the archive is empty");
        let root = layout::ROOT.as_bytes();
        ensure!(start.starts_with(&root[..root.len().min(start.len())]), foreign());

        let read = self.read_entries(&mut tar::Archive::new(&mut input));
        ensure!(read.is_ok() || !input.get_ref().ended, TRUNCATED);
        read?;

        // Tar ends with two blocks of zeros, of which the crate has read one, and maybe padding.
        let mut zeros = 0;
        for byte in input.bytes() {
            let byte = byte.context("cannot read the archive")?;
            ensure!(byte == 0, "more follows the archive's end: import one archive at a time");
            zeros += 1;
        }
        ensure!(zeros >= TAR_BLOCK, TRUNCATED);
        Ok(())
    }

    fn read_entries(&mut self, archive: &mut tar::Archive<impl Read>) -> Result<()> {
        // Raw, or the crate would read a long name of any claimed length into memory.
        let mut entries = archive.entries()?.raw(true).map(read_entry);
        let Some((Kind::Start, start)) = entries.next().transpose()? else { bail!(foreign()) };
        let Start { format } = parse(&start)?;
        ensure!(format == layout::FORMAT, "the archive has format {format}: use a newer bluestore");

        loop {
            let unfinished = "the archive stops short of its last entry: the export did not finish";
            let (kind, content) = entries.next().context(unfinished)??;
            let between = self.current.as_ref().is_none_or(|(_, staging)| staging.is_empty());
            match (kind, &mut self.current) {
                (Kind::Collection, _) if between => self.start_collection(parse(&content)?)?,
                (Kind::Data(_) | Kind::Entries(..) | Kind::OmapHeader, Some((_, staging))) => {
                    staging.add(kind, content)?;
                }
                (Kind::Object, Some((batch, staging))) => {
                    staging.publish(&parse(&content)?, batch)?;
                    self.seen.objects += 1;
                }
                (Kind::End, _) if between => {
                    ensure!(
                        self.seen == parse(&content)?,
                        "the archive is damaged: entries are missing"
                    );
                    ensure!(entries.next().is_none(), "the archive has entries after its last");
                    return Ok(());
                }
                _ => bail!("the archive is damaged: {kind} is out of place"),
            }
        }
    }

    fn start_collection(&mut self, record: CollectionRecord) -> Result<()> {
        let CollectionRecord { name, compression, crc32c } = record;
        let intact = crc32c == Checksum::of_collection(&name, compression);
        ensure!(intact, "the archive is damaged: a collection's record fails its checksum");
        self.finish_collection()?;
        collection::create_if_missing(self.store, &name)?;
        drop(self.store.submit(&name, Transaction::new().set_compression(compression))?);
        self.current = Some((Batch::new(self.store, &name), Staging::new(self.store, &name)));
        self.seen.collections += 1;
        Ok(())
    }

    fn finish_collection(&mut self) -> Result<()> {
        self.current.take().map_or(Ok(()), |(batch, _)| batch.finish())
    }
}

fn foreign() -> anyhow::Error {
    anyhow!(
        "this is not an archive from `bluestore export`: pipe a compressed one through its \
         decompressor; for other files, see `bluestore put -r`"
    )
}

fn read_entry(entry: io::Result<tar::Entry<'_, impl Read>>) -> Result<(Kind, Bytes)> {
    // The crate's own words quote the bad header, control characters and all.
    let mut entry = entry.map_err(|error| match error.raw_os_error() {
        Some(_) => anyhow::Error::new(error).context("cannot read the archive"),
        None => anyhow!("the archive is damaged: an entry has a bad header"),
    })?;
    let path = entry.path_bytes().into_owned();
    let kind = str::from_utf8(&path).ok().and_then(|path| Kind::parse(path.rsplit('/').next()?));
    let kind = kind.filter(|kind| entry.size() <= kind.max_len()).with_context(|| {
        format!("`bluestore export` did not write the archive's entry {}", Escaped::new(&path))
    })?;
    let mut content = AlignedBuf::zeroed(entry.size() as usize);
    entry.read_exact(&mut content).context("cannot read the archive")?;
    Ok((kind, content.freeze()))
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).context("the archive is damaged: a record cannot be read")
}
