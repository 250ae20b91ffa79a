//! An object that is put together from parts, and appears whole or not at all.
//!
//! The parts of a small object wait in memory, and join a batch. Those of a large one go to an
//! upload, which leaves nothing if it is not finished.

use anyhow::Result;
use bluestore::{Limit, Transaction};

use super::batch::{Batch, remove_if_present};
use crate::files::chunks::MAX_CHUNK;
use crate::names::Object;
use crate::service::client::Upload;
use crate::service::protocol::Part;

/// What a part costs in memory until it is committed, however short it is.
const OVERHEAD: u64 = 512;

#[derive(Default)]
pub(crate) struct Draft<'c, 'a> {
    /// For errors, if it is known from the start.
    name: Vec<u8>,
    /// Each with the object's size before it.
    parts: Vec<(u64, Part)>,
    size: u64,
    /// The memory that the parts so far would take.
    bytes: u64,
    /// Where the parts go instead, once they are many.
    spilled: Option<Upload<'c, 'a>>,
}

impl<'c, 'a> Draft<'c, 'a> {
    pub(crate) fn named(name: &[u8]) -> Self {
        Self { name: name.to_vec(), ..Self::default() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.spilled.is_none()
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn add(&mut self, part: Part, batch: &mut Batch<'c, 'a>) -> Result<()> {
        let (growth, bytes) = measure(&part);
        Limit::ObjectSize.check(self.size.saturating_add(growth))?;
        let needs_upload = matches!(part, Part::Duplicate { .. });
        self.parts.push((self.size, part));
        self.size += growth;
        self.bytes += bytes + OVERHEAD;

        if self.spilled.is_none() && (needs_upload || self.bytes >= MAX_CHUNK) {
            // It may have an object that a part is cloned from, or an older one of this name.
            batch.submit()?;
            let (collection, name) = (batch.collection().to_owned(), self.name.clone());
            self.spilled = Some(batch.client().upload(&Object { collection, name })?);
        }
        let Some(upload) = &self.spilled else { return Ok(()) };
        self.parts.drain(..).try_for_each(|(_, part)| upload.add(part))
    }

    /// Adds a hole up to `offset`, if the object ends before that.
    pub(crate) fn skip_to(&mut self, offset: u64, batch: &mut Batch<'c, 'a>) -> Result<()> {
        match offset.saturating_sub(self.size) {
            0 => Ok(()),
            len => self.add(Part::Hole(len), batch),
        }
    }

    /// Puts the object in the place of any other of its name.
    pub(crate) fn publish(self, name: &[u8], batch: &mut Batch<'c, 'a>) -> Result<()> {
        Limit::ObjectName.check(name.len() as u64)?;
        if let Some(upload) = self.spilled {
            return upload.finish(name);
        }
        batch.add(self.bytes, |transaction| {
            remove_if_present(transaction, name).touch(name).truncate(name, self.size);
            self.parts.into_iter().for_each(|(at, part)| apply(part, name, at, transaction));
        })
    }
}

/// How much longer the part makes its object, and how many bytes it brings.
fn measure(part: &Part) -> (u64, u64) {
    match part {
        Part::Data(data) | Part::SparseData(data) | Part::Duplicate { data, .. } => {
            (data.len() as u64, data.len() as u64)
        }
        Part::Hole(len) => (*len, 0),
        Part::Clone(_, range) => (range.end - range.start, range.end - range.start),
        Part::Entry(_, key, value) => (0, (key.len() + value.len()) as u64),
        Part::OmapHeader(header) => (0, header.len() as u64),
    }
}

fn apply(part: Part, name: &[u8], at: u64, transaction: &mut Transaction) {
    match part {
        Part::Data(data) | Part::Duplicate { data, .. } => transaction.write(name, at, data),
        Part::SparseData(data) => transaction.write_sparse(name, at, data),
        Part::Hole(_) => transaction,
        Part::Clone(source, range) => {
            let (offset, len) = (range.start, range.end - range.start);
            transaction.clone_range_from(&source.collection, source.name, offset, len, name, at)
        }
        Part::Entry(table, key, value) => transaction.set(name, table, key, value),
        Part::OmapHeader(header) => transaction.omap_set_header(name, header),
    };
}
