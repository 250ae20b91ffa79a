//! Replacing an object with a file's content.

use anyhow::Result;
use bluestore::{Bytes, Limit, Transaction, Writable};
use bluestore_archive::bulk::{Batch, Part};
use bluestore_archive::file_info::FileInfo;
use indicatif::ProgressBar;

use crate::files::chunks::Chunk;
use crate::names::Object;

/// What becomes of whole blocks of zeros in the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Zeros {
    Stored,
    Holes,
}

impl Zeros {
    pub(crate) fn write<'t>(
        self,
        transaction: &'t mut Transaction,
        name: &[u8],
        offset: u64,
        data: Bytes,
    ) -> &'t mut Transaction {
        match self {
            Self::Stored => transaction.write(name, offset, data),
            Self::Holes => transaction.write_sparse(name, offset, data),
        }
    }
}

/// What an object is to hold.
pub(crate) struct Content<C> {
    pub(crate) chunks: C,
    pub(crate) zeros: Zeros,
    pub(crate) info: Option<FileInfo>,
}

impl<C: Iterator<Item = Result<Chunk>>> Content<C> {
    /// Replaces the object with all of it, or leaves it as it was. The next commit to the collection
    /// makes that durable.
    pub(crate) fn upload(
        self,
        store: &dyn Writable,
        object: &Object,
        progress: &ProgressBar,
    ) -> Result<()> {
        let mut upload = store.upload(&object.collection, &object.name)?;
        for part in self.parts(progress) {
            part?.upload(&mut upload)?;
        }
        Ok(upload.finish().map(drop)?)
    }

    /// Like [`upload`](Self::upload), by way of `batch` if there is little data.
    pub(crate) fn store(
        self,
        batch: &mut Batch<'_>,
        object: &Object,
        expected: u64,
        progress: &ProgressBar,
    ) -> Result<()> {
        let name = &object.name;
        Limit::ObjectName.check(name.len() as u64).and(Limit::ObjectSize.check(expected))?;
        let mut draft = batch.draft(name);
        for part in self.parts(progress) {
            draft.add(part?)?;
        }
        Ok(draft.publish(name)?)
    }

    fn parts(self, progress: &ProgressBar) -> impl Iterator<Item = Result<Part>> {
        let data = self.chunks.map(move |chunk| {
            let chunk = chunk?;
            progress.inc(chunk.len());
            Ok(match (chunk, self.zeros) {
                (Chunk::Data(data), Zeros::Stored) => Part::Data(data),
                (Chunk::Data(data), Zeros::Holes) => Part::SparseData(data),
                (Chunk::Hole(len), _) => Part::Hole(len),
            })
        });
        data.chain(self.info.into_iter().flat_map(FileInfo::parts).map(Ok))
    }
}
