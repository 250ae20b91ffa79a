//! Where an object's parts wait until its last entry has vouched for them.
//!
//! Those of a small object wait in memory. Those of a large one go to an object with a name of
//! its own, which is renamed at the end.

use anyhow::{Result, ensure};
use bluestore::{Bytes, Escaped, Limit, Store, Transaction};

use super::layout::{self, Checksum, Kind, ObjectRecord};
use crate::args::check_limit;
use crate::batch::{Batch, transit_name, vacate};
use crate::commands::entries::Table;
use crate::pieces::PIECE;

/// What a key or a part costs in memory until it is committed, however short it is.
const OVERHEAD: u64 = 512;

enum Part {
    Data(u64, Bytes),
    Entry(Table, Bytes, Bytes),
    OmapHeader(Bytes),
}

pub(super) struct Staging<'a> {
    store: &'a Store,
    collection: String,
    checksum: Checksum,
    parts: Vec<Part>,
    /// The memory that `parts` take.
    bytes: u64,
    /// The object that has the earlier parts, if there is one.
    spilled: Option<Vec<u8>>,
}

impl<'a> Staging<'a> {
    pub(super) fn new(store: &'a Store, collection: &str) -> Self {
        let (collection, checksum) = (collection.to_owned(), Checksum::new());
        Self { store, collection, checksum, parts: Vec::new(), bytes: 0, spilled: None }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parts.is_empty() && self.spilled.is_none()
    }

    pub(super) fn add(&mut self, kind: Kind, mut content: Bytes) -> Result<()> {
        self.checksum.add(kind, &content);
        let len = content.len();
        match kind {
            Kind::Data(offset) => self.push(Part::Data(offset, content), len),
            Kind::Entries(table, _) => {
                while !content.is_empty() {
                    let (key, value) = layout::pop_entry(&mut content)?;
                    let len = key.len() + value.len();
                    self.push(Part::Entry(table, key, value), len)?;
                }
                Ok(())
            }
            _ => self.push(Part::OmapHeader(content), len),
        }
    }

    fn push(&mut self, part: Part, len: usize) -> Result<()> {
        self.parts.push(part);
        self.bytes += len as u64 + OVERHEAD;
        if self.bytes >= PIECE {
            let name = self.spilled.clone().unwrap_or_else(transit_name);
            let mut transaction = Transaction::new();
            self.drain_into(&mut transaction, &name);
            // The batch's last commit waits for this too, as it comes later in the same collection.
            drop(self.store.submit(&self.collection, &transaction)?);
            self.spilled = Some(name);
        }
        Ok(())
    }

    fn drain_into(&mut self, transaction: &mut Transaction, name: &[u8]) {
        transaction.touch(name);
        for part in self.parts.drain(..) {
            match part {
                Part::Data(offset, data) => transaction.write(name, offset, data),
                Part::Entry(table, key, value) => table.set(transaction, name, &key, value),
                Part::OmapHeader(header) => transaction.omap_set_header(name, header),
            };
        }
        self.bytes = 0;
    }

    /// Puts the object in the place of any other of its name, and makes ready for the next.
    pub(super) fn publish(&mut self, record: &ObjectRecord, batch: &mut Batch<'_>) -> Result<()> {
        let name = record.name.as_bytes();
        let checksum = std::mem::replace(&mut self.checksum, Checksum::new());
        ensure!(
            checksum.of_object(name, record.size) == record.crc32c,
            "the archive is damaged: {}/{} fails its checksum",
            Escaped(self.collection.as_bytes()),
            Escaped(name)
        );
        check_limit(Limit::ObjectName, name.len() as u64)?;

        let (bytes, spilled) = (self.bytes, self.spilled.clone());
        let mut build = |transaction: &mut Transaction| {
            vacate(transaction, name);
            if let Some(spilled) = &spilled {
                transaction.rename(spilled, name);
            }
            self.drain_into(transaction, name);
            transaction.truncate(name, record.size);
        };
        if spilled.is_none() {
            return batch.add(bytes, build);
        }
        // Not in the batch: if that failed later, nobody would remember to remove what was spilled.
        let mut transaction = Transaction::new();
        build(&mut transaction);
        drop(self.store.submit(&self.collection, &transaction)?);
        self.spilled = None;
        Ok(())
    }

    /// Removes what there is of an unfinished object.
    pub(super) fn abandon(self) -> Result<()> {
        let Some(name) = self.spilled else { return Ok(()) };
        Ok(self.store.commit(&self.collection, Transaction::new().remove(name))?)
    }
}
