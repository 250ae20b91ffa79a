//! Where an object's parts wait until its last entry has vouched for them.

use anyhow::{Context, Result, bail, ensure};

use super::layout::{self, Checksum, Entry, Kind, MAX_SHARED, ObjectRecord, SharedRecord};
use super::originals::{Originals, Outcome};
use crate::names::Object;
use crate::objects::batch::Batch;
use crate::objects::draft::Draft;
use crate::service::protocol::Part;

const NO_ORIGINAL: &str = "the archive is damaged: an object shares data that no earlier one has";

pub(super) struct Staging<'c, 'a> {
    checksum: Checksum,
    draft: Draft<'c, 'a>,
    /// `None` in the format that shares nothing.
    originals: Option<Originals<'c, 'a>>,
}

impl<'c, 'a> Staging<'c, 'a> {
    pub(super) fn new(originals: Option<Originals<'c, 'a>>) -> Self {
        Self { checksum: Checksum::default(), draft: Draft::default(), originals }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.draft.is_empty()
    }

    pub(super) fn add(&mut self, entry: Entry, batch: &mut Batch<'c, 'a>) -> Result<()> {
        let Entry { kind, mut content, position } = entry;
        self.checksum.add(kind, &content);
        match kind {
            Kind::Data(offset) => {
                self.skip_to(offset, batch)?;
                if let Some(originals) = &mut self.originals {
                    originals.add_data(offset, position, &content)?;
                }
                self.draft.add(Part::Data(content), batch)
            }
            Kind::Shared(offset) => {
                self.skip_to(offset, batch)?;
                self.add_shared(layout::parse(&content)?, batch)
            }
            Kind::Entries(table, _) => {
                while !content.is_empty() {
                    let (key, value) = layout::pop_entry(&mut content)?;
                    self.draft.add(Part::Entry(table, key, value), batch)?;
                }
                Ok(())
            }
            _ => self.draft.add(Part::OmapHeader(content), batch),
        }
    }

    fn add_shared(&mut self, record: SharedRecord, batch: &mut Batch<'c, 'a>) -> Result<()> {
        let SharedRecord { collection, name, offset, len } = record;
        ensure!(len <= MAX_SHARED, "the archive is damaged: a shared part is too long");
        let source = Object { collection, name: name.as_bytes().to_vec() };
        let range = offset..offset.saturating_add(len);
        let originals = self.originals.as_ref().context(NO_ORIGINAL)?;
        let Some(Outcome::Stored(original)) = originals.find(&source)? else { bail!(NO_ORIGINAL) };
        if batch.client().is_exclusive() {
            return self.draft.add(Part::Clone(source, range), batch);
        }
        let copied = originals.copy((&source, &original), range, &mut self.draft, batch)?;
        ensure!(copied == len, NO_ORIGINAL);
        Ok(())
    }

    fn skip_to(&mut self, offset: u64, batch: &mut Batch<'c, 'a>) -> Result<()> {
        let is_in_order = offset >= self.draft.size();
        ensure!(is_in_order, "the archive is damaged: an object's data is out of order");
        self.draft.skip_to(offset, batch)
    }

    /// Puts the object in the place of any other of its name, and makes ready for the next.
    pub(super) fn publish(
        &mut self,
        record: &ObjectRecord,
        batch: &mut Batch<'c, 'a>,
    ) -> Result<()> {
        let (collection, name) = (batch.collection().to_owned(), record.name.as_bytes());
        let object = Object { collection, name: name.to_vec() };
        ensure!(
            std::mem::take(&mut self.checksum).of_object(name, record.size) == record.crc32c,
            "the archive is damaged: {object} fails its checksum"
        );
        self.skip_to(record.size, batch)?;
        std::mem::take(&mut self.draft).publish(name, batch)?;
        let Some(originals) = &mut self.originals else { return Ok(()) };
        originals.record(&object, Outcome::Stored(originals.current(record.size, None)))
    }
}
