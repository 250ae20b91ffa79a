//! Reading an ordinary tar archive into a store: an object for each file.

use std::cell::Cell;
use std::io::{self, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bluestore::{Escaped, Limit};
use tar::EntryType;

use super::layout::TRUNCATED;
use crate::console::failure::blame_file;
use crate::error::is_from_store;
use crate::files::chunks::{self, Chunk, MAX_CHUNK};
use crate::files::mode_and_time;
use crate::names::{Object, Selection};
use crate::objects::batch::Batch;
use crate::objects::tally::Tally;
use crate::objects::upload::{Content, Zeros};
use crate::service::client::Client;

/// The tar crate holds all of an entry's headers in memory, whatever length they claim.
const MAX_HEADERS: u64 = 1 << 20;

/// Whether `block` is a header of any dialect. The oldest has no magic, but all have a checksum.
pub(super) fn is_header(block: &[u8]) -> bool {
    block.len() == size_of::<tar::Header>() && {
        let mut header = tar::Header::from_byte_slice(block).clone();
        let claimed = header.cksum().ok();
        header.set_cksum();
        claimed.is_some() && claimed == header.cksum().ok()
    }
}

/// Fails once more has been read than the budget allows, and notes when the input ends.
struct Metered<'m, R> {
    inner: R,
    budget: &'m Cell<u64>,
    ended: &'m Cell<bool>,
}

impl<R: Read> Read for Metered<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.ended.set(count == 0 && !buffer.is_empty());
        let left = self.budget.get().checked_sub(count as u64);
        self.budget.set(left.ok_or_else(|| io::Error::other("the headers are too long"))?);
        Ok(count)
    }
}

struct Importer<'c, 'a> {
    client: &'c Client<'a>,
    into: Option<&'c Selection>,
    batch: Option<Batch<'c, 'a>>,
    tally: Tally,
}

/// Without `into`, the first folder of each path is its collection.
pub(super) fn read(client: &Client<'_>, input: impl Read, into: Option<&Selection>) -> Result<()> {
    let (budget, ended) = (Cell::new(MAX_HEADERS), Cell::new(false));
    let mut archive = tar::Archive::new(Metered { inner: input, budget: &budget, ended: &ended });
    let mut importer = Importer { client, into, batch: None, tally: Tally::new("importing") };
    let read = archive.entries()?.try_for_each(|entry| {
        // The crate's own words quote the bad header, control characters and all.
        let mut entry = entry.map_err(|error| match error.raw_os_error() {
            Some(_) => anyhow::Error::new(error).context("cannot read the archive"),
            None => anyhow!("the archive is damaged: an entry has a bad or overlong header"),
        })?;
        budget.set(u64::MAX);
        importer.add(&mut entry)?;
        // The crate skips what is left of the content. Nothing is, unless the file has failed.
        let unread =
            if entry.read(&mut [0]).is_ok_and(|count| count > 0) { entry.size() } else { 0 };
        budget.set(MAX_HEADERS.saturating_add(unread));
        Ok(())
    });
    // What arrived whole is kept, whatever came after it.
    importer.batch.map_or(Ok(()), Batch::finish)?;
    ensure!(!ended.get(), TRUNCATED);
    read.and_then(|()| importer.tally.finish())
}

impl<'c, 'a> Importer<'c, 'a> {
    fn add(&mut self, entry: &mut tar::Entry<'_, impl Read>) -> Result<()> {
        use EntryType::{Continuous, Directory, GNUSparse, Link, Regular, XGlobalHeader};
        let path = entry.path_bytes().into_owned();
        let (kind, shown) = (entry.header().entry_type(), Escaped::new(&path));
        let added = match kind {
            Directory | XGlobalHeader => return Ok(()),
            Regular if path.ends_with(b"/") => return Ok(()),
            Regular | Continuous => self.add_file(&path, entry, Zeros::Stored),
            GNUSparse => self.add_file(&path, entry, Zeros::Holes),
            Link => self.add_link(&path, &entry.link_name_bytes().unwrap_or_default()),
            _ => {
                self.tally.warn(format_args!("skipped {shown}: it is not a regular file"));
                return Ok(());
            }
        };
        match added.map_err(blame_file) {
            Ok(()) => self.tally.succeed(),
            Err(error) if is_from_store(&error) => {
                return Err(error.context(format!("stopped at {shown}")));
            }
            Err(error) => self.tally.fail(&error.context(shown.to_string())),
        }
        Ok(())
    }

    fn add_file(
        &mut self,
        path: &[u8],
        entry: &mut tar::Entry<'_, impl Read>,
        zeros: Zeros,
    ) -> Result<()> {
        let mut extensions = entry.pax_extensions()?.into_iter().flatten().flatten();
        let is_pax_sparse = extensions.any(|it| it.key_bytes().starts_with(b"GNU.sparse."));
        ensure!(!is_pax_sparse, "it is sparse in pax's way: make the archive with --format=gnu");
        let (object, size, header) = (self.object_at(path)?, entry.size(), entry.header());
        let time = header.mtime().ok().and_then(|time| i64::try_from(time).ok());
        let both = header.mode().ok().zip(time);
        let attributes = both.map(|(mode, time)| mode_and_time::attributes(mode, time, 0));
        let chunks = (0..size).step_by(MAX_CHUNK as usize).map(|offset| {
            let len = MAX_CHUNK.min(size - offset);
            let data = chunks::read_up_to(entry, len).context("cannot read the archive")?;
            ensure!(data.len() as u64 == len, "its end is missing");
            Ok(Chunk::Data(data))
        });
        let progress = self.tally.progress().clone();
        let content = Content { chunks, zeros, attributes: attributes.unwrap_or_default() };
        content.store(self.batch_for(&object)?, &object, size, &progress)
    }

    /// A second name of a file becomes a clone.
    fn add_link(&mut self, path: &[u8], original: &[u8]) -> Result<()> {
        let (object, source) = (self.object_at(path)?, self.object_at(original)?);
        self.batch_for(&object)?.submit()?;
        ensure!(self.client.exists(&source)?, "it is a link to {source}, which is missing");
        self.batch_for(&object)?.add(0, |transaction| {
            transaction.clone_object_from(&source.collection, &source.name, &object.name);
        })
    }

    fn object_at(&self, path: &[u8]) -> Result<Object> {
        let parts = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
        let parts: Vec<_> = parts.collect();
        ensure!(!parts.is_empty() && !parts.contains(&&b".."[..]), "its path is empty, or has ..");
        let object = match (self.into, &parts[..]) {
            (Some(into), parts) => into.object(&parts.join(&b'/')),
            (None, [folder, rest @ ..]) if !rest.is_empty() => {
                let collection =
                    str::from_utf8(folder).context("its folder's name is not UTF-8")?;
                Object { collection: collection.to_owned(), name: rest.join(&b'/') }
            }
            _ => bail!("it is in no folder that could be its collection: name one with --into"),
        };
        Limit::CollectionName.check(object.collection.len() as u64)?;
        Ok(Limit::ObjectName.check(object.name.len() as u64).map(|()| object)?)
    }

    fn batch_for(&mut self, object: &Object) -> Result<&mut Batch<'c, 'a>> {
        let collection = &object.collection;
        if let Some(other) = self.batch.take_if(|batch| batch.collection() != collection) {
            other.finish()?;
        }
        if self.batch.is_none() {
            self.client.create_if_missing(collection)?;
        }
        Ok(self.batch.get_or_insert_with(|| Batch::new(self.client, collection)))
    }
}
