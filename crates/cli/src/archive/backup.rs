//! Restoring the entries that `export` wrote.

use anyhow::{Context, Result, bail, ensure};
use bluestore::Transaction;

use super::layout::{self, Checksum, CollectionRecord, End, Entry, Kind, Start, parse};
use super::originals::{Originals, Seekable};
use super::staging::Staging;
use crate::console::text::counted;
use crate::error::{Usage, is_from_store};
use crate::names::Selection;
use crate::objects::batch::Batch;
use crate::service::client::Client;

pub(super) fn check_no_into(into: Option<&Selection>) -> Result<()> {
    let refusal = "an archive from `bluestore export` names its own collections: leave out --into";
    ensure!(into.is_none(), Usage(refusal.into()));
    Ok(())
}

pub(super) fn restore(
    client: &Client<'_>,
    mut entries: impl Iterator<Item = Result<Entry>>,
    archive: Option<Seekable>,
) -> Result<()> {
    let start = entries.next().transpose()?.filter(|entry| entry.kind == Kind::Start);
    let Start { format } = parse(&start.context("the archive's start is missing")?.content)?;
    let originals = match format {
        layout::PLAIN_FORMAT => None,
        layout::FORMAT => Some(Originals::new(client, archive)),
        _ => bail!("the archive has format {format}: use a newer bluestore"),
    };
    let staging = Staging::new(originals);
    let mut importer = Importer { client, batch: None, staging, seen: End::default() };
    let read = importer.read(entries);
    let Importer { batch, seen, .. } = importer;
    // What arrived whole is kept, whatever came after it.
    batch.map_or(Ok(()), Batch::finish)?;
    match read {
        Err(error) if seen.objects > 0 && !is_from_store(&error) => {
            Err(error.context(format!("stopped after {}", counted(seen.objects, "whole object"))))
        }
        read => read,
    }
}

struct Importer<'c, 'a> {
    client: &'c Client<'a>,
    /// The current collection's.
    batch: Option<Batch<'c, 'a>>,
    staging: Staging<'c, 'a>,
    seen: End,
}

impl Importer<'_, '_> {
    fn read(&mut self, mut entries: impl Iterator<Item = Result<Entry>>) -> Result<()> {
        use Kind::{Collection, Data, Entries, Object, OmapHeader, Shared};
        loop {
            let unfinished = "the archive stops short of its last entry: the export did not finish";
            let entry = entries.next().context(unfinished)??;
            let is_between = self.staging.is_empty();
            match (entry.kind, &mut self.batch) {
                (Collection, _) if is_between => self.start_collection(parse(&entry.content)?)?,
                (Data(_) | Shared(_) | Entries(..) | OmapHeader, Some(batch)) => {
                    self.staging.add(entry, batch)?;
                }
                (Object, Some(batch)) => {
                    self.staging.publish(&parse(&entry.content)?, batch)?;
                    self.seen.objects += 1;
                }
                (Kind::End, _) if is_between => {
                    let is_complete = self.seen == parse(&entry.content)?;
                    ensure!(is_complete, "the archive is damaged: entries are missing");
                    let next = entries.next().transpose()?;
                    ensure!(next.is_none(), "the archive has entries after its last");
                    return Ok(());
                }
                (kind, _) => bail!("the archive is damaged: {kind} is out of place"),
            }
        }
    }

    fn start_collection(&mut self, record: CollectionRecord) -> Result<()> {
        let CollectionRecord { name, compression, crc32c } = record;
        let intact = crc32c == Checksum::of_collection(&name, compression);
        ensure!(intact, "the archive is damaged: a collection's record fails its checksum");
        self.batch.take().map_or(Ok(()), Batch::finish)?;
        self.client.create_if_missing(&name)?;
        self.client.submit(&name, Transaction::new().set_compression(compression))?;
        self.batch = Some(Batch::new(self.client, &name));
        self.seen.collections += 1;
        Ok(())
    }
}
