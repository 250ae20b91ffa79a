//! Replacing an object with a file's content.

use anyhow::{Result, ensure};
use bluestore::{Bytes, Limit, Transaction};
use indicatif::ProgressBar;

use super::batch::{Batch, remove_if_present};
use crate::files::chunks::{Chunk, MAX_CHUNK};
use crate::names::{Object, Table};
use crate::service::client::Client;
use crate::service::protocol::Part;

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
    pub(crate) attributes: Vec<(&'static str, String)>,
}

impl<C: Iterator<Item = Result<Chunk>>> Content<C> {
    /// Replaces the object with all of it, or leaves it as it was. The next commit to the collection
    /// makes that durable.
    pub(crate) fn upload(
        self,
        client: &Client<'_>,
        object: &Object,
        progress: &ProgressBar,
    ) -> Result<()> {
        let upload = client.upload(object)?;
        for chunk in self.chunks {
            let chunk = chunk?;
            progress.inc(chunk.len());
            upload.add(match (chunk, self.zeros) {
                (Chunk::Data(data), Zeros::Stored) => Part::Data(data),
                (Chunk::Data(data), Zeros::Holes) => Part::SparseData(data),
                (Chunk::Hole(len), _) => Part::Hole(len),
            })?;
        }
        for (key, value) in self.attributes {
            upload.add(Part::Entry(Table::Attributes, key.into(), value.into()))?;
        }
        upload.finish(&object.name)
    }

    /// Like [`upload`](Self::upload), by way of `batch` if the `expected` size is small.
    pub(crate) fn store(
        self,
        batch: &mut Batch<'_, '_>,
        object: &Object,
        expected: u64,
        progress: &ProgressBar,
    ) -> Result<()> {
        let name = &object.name;
        Limit::ObjectName.check(name.len() as u64).and(Limit::ObjectSize.check(expected))?;
        if expected > MAX_CHUNK {
            // What is in the batch may have the same name, and came first.
            batch.submit()?;
            return self.upload(batch.client(), object, progress);
        }
        let (mut size, mut runs) = (0, Vec::new());
        for chunk in self.chunks {
            let (chunk, offset) = (chunk?, size);
            size += chunk.len();
            ensure!(size <= 2 * MAX_CHUNK, "it grew while it was read");
            if let Chunk::Data(data) = chunk {
                runs.push((offset, data));
            }
        }
        progress.inc(size);
        batch.add(size, |transaction| {
            remove_if_present(transaction, name).create(name).truncate(name, size);
            for (offset, data) in runs {
                self.zeros.write(transaction, name, offset, data);
            }
            for (key, value) in self.attributes {
                transaction.attr_set(name, key, value);
            }
        })
    }
}
