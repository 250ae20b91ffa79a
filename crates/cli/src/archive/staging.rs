//! Where an object's parts wait until its last entry has vouched for them.
//!
//! Those of a small object wait in memory. Those of a large one go to an upload, which is
//! named at the end and leaves nothing if it is not.

use anyhow::{Context, Result, ensure};
use bluestore::{Bytes, Escaped, Limit};

use super::layout::{self, Checksum, Kind, MAX_SHARED, ObjectRecord, SharedRecord};
use crate::files::chunks::MAX_CHUNK;
use crate::names::Object;
use crate::objects::batch::{Batch, remove_if_present};
use crate::service::client::Upload;
use crate::service::protocol::Part;

/// What a key or a part costs in memory until it is committed, however short it is.
const OVERHEAD: u64 = 512;

#[derive(Default)]
pub(super) struct Staging<'c, 'a> {
    checksum: Checksum,
    /// Each with the object's size before it.
    parts: Vec<(u64, Part)>,
    size: u64,
    /// The memory that the parts so far would take.
    bytes: u64,
    /// Where the parts go instead, once they are many.
    spilled: Option<Upload<'c, 'a>>,
}

impl<'c, 'a> Staging<'c, 'a> {
    pub(super) fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.spilled.is_none()
    }

    pub(super) fn add(
        &mut self,
        kind: Kind,
        mut content: Bytes,
        batch: &mut Batch<'c, 'a>,
    ) -> Result<()> {
        self.checksum.add(kind, &content);
        let len = content.len() as u64;
        match kind {
            Kind::Data(offset) => self.push_at(offset, len, Part::Data(content))?,
            Kind::Shared(at) => {
                let SharedRecord { collection, name, offset, len } = layout::parse(&content)?;
                ensure!(len <= MAX_SHARED, "the archive is damaged: a shared part is too long");
                let source = Object { collection, name: name.as_bytes().to_vec() };
                self.push_at(at, len, Part::Clone(source, offset..offset.saturating_add(len)))?;
            }
            Kind::Entries(table, _) => {
                while !content.is_empty() {
                    let (key, value) = layout::pop_entry(&mut content)?;
                    self.push((key.len() + value.len()) as u64, Part::Entry(table, key, value));
                    self.spill_if_many(batch)?;
                }
            }
            _ => self.push(len, Part::OmapHeader(content)),
        }
        self.spill_if_many(batch)
    }

    fn push(&mut self, len: u64, part: Part) {
        self.parts.push((self.size, part));
        self.bytes += len + OVERHEAD;
    }

    fn push_at(&mut self, offset: u64, len: u64, part: Part) -> Result<()> {
        self.skip_to(offset)?;
        self.push(len, part);
        self.size += len;
        Ok(())
    }

    fn skip_to(&mut self, offset: u64) -> Result<()> {
        let hole = offset.checked_sub(self.size);
        let hole = hole.context("the archive is damaged: an object's data is out of order")?;
        Limit::ObjectSize.check(offset)?;
        if hole > 0 {
            self.push(0, Part::Hole(hole));
        }
        self.size = offset;
        Ok(())
    }

    fn spill_if_many(&mut self, batch: &mut Batch<'c, 'a>) -> Result<()> {
        if self.spilled.is_none() && self.bytes >= MAX_CHUNK {
            // It may have an object that a part is cloned from.
            batch.submit()?;
            let unnamed = Object { collection: batch.collection().to_owned(), name: Vec::new() };
            self.spilled = Some(batch.client().upload(&unnamed)?);
        }
        let Some(upload) = &self.spilled else { return Ok(()) };
        self.parts.drain(..).try_for_each(|(_, part)| upload.add(part))
    }

    /// Puts the object in the place of any other of its name, and makes ready for the next.
    pub(super) fn publish(
        &mut self,
        record: &ObjectRecord,
        batch: &mut Batch<'c, 'a>,
    ) -> Result<()> {
        let name = record.name.as_bytes();
        ensure!(
            std::mem::take(&mut self.checksum).of_object(name, record.size) == record.crc32c,
            "the archive is damaged: {}/{} fails its checksum",
            Escaped::new(batch.collection().as_bytes()),
            Escaped::new(name)
        );
        Limit::ObjectName.check(name.len() as u64)?;
        self.skip_to(record.size)?;
        self.spill_if_many(batch)?;

        let Self { parts, bytes, spilled, .. } = std::mem::take(self);
        if let Some(upload) = spilled {
            return upload.finish(name);
        }
        batch.add(bytes, |transaction| {
            remove_if_present(transaction, name).touch(name);
            for (at, part) in parts {
                match part {
                    Part::Data(data) | Part::SparseData(data) => transaction.write(name, at, data),
                    Part::Hole(_) => continue,
                    Part::Clone(source, range) => {
                        let (offset, len) = (range.start, range.end - range.start);
                        transaction.clone_range_from(
                            &source.collection,
                            source.name,
                            offset,
                            len,
                            name,
                            at,
                        )
                    }
                    Part::Entry(table, key, value) => table.set(transaction, name, &key, value),
                    Part::OmapHeader(header) => transaction.omap_set_header(name, header),
                };
            }
            transaction.truncate(name, record.size);
        })
    }
}
