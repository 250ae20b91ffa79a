//! Reading an archive into a store.

use std::fs::File;
use std::io::{self, BufReader, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Escaped, Transaction};

use super::layout::{self, Checksum, CollectionRecord, End, Kind, Start, TRUNCATED, parse};
use super::ordinary;
use super::staging::Staging;
use crate::console::progress;
use crate::console::text::counted;
use crate::error::{Usage, is_from_store};
use crate::files::chunks;
use crate::names::Selection;
use crate::objects::batch::Batch;
use crate::service::client::Client;

const BUFFER: usize = 256 << 10;
const TAR_BLOCK: u64 = 512;

/// Adds the objects of the archive in `file` to the store. `into` is for an ordinary tar.
pub(crate) fn read(client: &Client<'_>, mut file: File, into: Option<&Selection>) -> Result<()> {
    let len = Some(file.metadata()?).filter(|found| found.is_file()).map(|found| found.len());
    let start = chunks::read_up_to(&mut file, TAR_BLOCK).context("cannot read the archive")?;
    ensure!(!start.is_empty(), "the archive is empty");
    let input = io::Cursor::new(start.clone()).chain(file);
    let first = format!("{}/{}\0", layout::ROOT, Kind::Start);
    if !start.starts_with(&first.as_bytes()[..first.len().min(start.len())]) {
        ensure!(ordinary::is_header(&start), foreign());
        let path = tar::Header::from_byte_slice(&start).path_bytes();
        let is_ours = path.starts_with(layout::ROOT.as_bytes()) && kind_of(&path).is_some();
        ensure!(!is_ours, "the archive is damaged: its start is missing");
        return ordinary::read(client, BufReader::with_capacity(BUFFER, input), into);
    }
    let has_names =
        "an archive from `bluestore export` names its own collections: leave out --into";
    ensure!(into.is_none(), Usage(has_names.into()));

    let progress = progress::bytes("importing", len);
    let mut importer = Importer { client, current: None, seen: End::default() };
    let read = importer.read(Input { inner: progress.wrap_read(input), ended: false });
    let objects = counted(importer.seen.objects, "whole object");
    // What arrived whole is kept, whatever came after it.
    importer.finish_collection()?;
    match read {
        Err(error) if importer.seen.objects > 0 && !is_from_store(&error) => {
            Err(error.context(format!("stopped after {objects}")))
        }
        read => read,
    }
}

/// Remembers running out, which the tar crate reports only in words.
struct Input<R> {
    inner: R,
    ended: bool,
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.ended |= count == 0 && !buffer.is_empty();
        Ok(count)
    }
}

struct Importer<'c, 'a> {
    client: &'c Client<'a>,
    current: Option<(Batch<'c, 'a>, Staging<'c, 'a>)>,
    seen: End,
}

impl Importer<'_, '_> {
    fn read(&mut self, input: Input<impl Read>) -> Result<()> {
        let mut input = BufReader::with_capacity(BUFFER, input);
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
        ensure!(
            (layout::PLAIN_FORMAT..=layout::FORMAT).contains(&format),
            "the archive has format {format}: use a newer bluestore"
        );

        loop {
            let unfinished = "the archive stops short of its last entry: the export did not finish";
            let (kind, content) = entries.next().context(unfinished)??;
            let between = self.current.as_ref().is_none_or(|(_, staging)| staging.is_empty());
            match (kind, &mut self.current) {
                (Kind::Collection, _) if between => self.start_collection(parse(&content)?)?,
                (
                    Kind::Data(_) | Kind::Shared(_) | Kind::Entries(..) | Kind::OmapHeader,
                    Some((batch, staging)),
                ) => {
                    staging.add(kind, content, batch)?;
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
        self.client.create_if_missing(&name)?;
        self.client.submit(&name, Transaction::new().set_compression(compression))?;
        self.current = Some((Batch::new(self.client, &name), Staging::default()));
        self.seen.collections += 1;
        Ok(())
    }

    fn finish_collection(&mut self) -> Result<()> {
        self.current.take().map_or(Ok(()), |(batch, _)| batch.finish())
    }
}

fn foreign() -> anyhow::Error {
    anyhow!(
        "this is not a tar archive: pipe a compressed one through its decompressor; \
         for other files, see `bluestore put -r`"
    )
}

fn kind_of(path: &[u8]) -> Option<Kind> {
    Kind::parse(str::from_utf8(path).ok()?.rsplit('/').next()?)
}

fn read_entry(entry: io::Result<tar::Entry<'_, impl Read>>) -> Result<(Kind, Bytes)> {
    // The crate's own words quote the bad header, control characters and all.
    let mut entry = entry.map_err(|error| match error.raw_os_error() {
        Some(_) => anyhow::Error::new(error).context("cannot read the archive"),
        None => anyhow!("the archive is damaged: an entry has a bad header"),
    })?;
    let path = entry.path_bytes().into_owned();
    let kind = kind_of(&path).filter(|kind| entry.size() <= kind.max_len()).with_context(|| {
        format!("`bluestore export` did not write the archive's entry {}", Escaped::new(&path))
    })?;
    let mut content = AlignedBuf::zeroed(entry.size() as usize);
    entry.read_exact(&mut content).context("cannot read the archive")?;
    Ok((kind, content.freeze()))
}
