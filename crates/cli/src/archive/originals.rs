//! The objects that an import has stored, whose data later ones may share.
//!
//! An archive has such data once, and a clone or a hard link only names the *original*. On a store
//! that this process has to itself, the import clones from that. Elsewhere, others may have changed
//! it meanwhile. So the import notes a hash of each *piece* of data that passes, and where the
//! archive has it. For a clone it reads the pieces again, from the archive or, if that is a pipe,
//! from the original, and goes on only with bytes that have their hash.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use bluestore::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::spill_list::SpillList;
use crate::files::chunks::MAX_CHUNK;
use crate::files::mode_and_time::FileInfo;
use crate::names::Object;
use crate::objects::batch::Batch;
use crate::objects::draft::Draft;
use crate::service::client::Client;
use crate::service::protocol::Part;

/// No piece crosses a multiple of this in its object.
const PIECE: u64 = 256 << 10;
/// Less than this has no block to share.
const MIN_SHARED: usize = 4096;
const BUCKETS: u64 = 1 << 18;

/// An archive that can be read again: a file, from this position on.
pub(super) struct Seekable {
    pub(super) file: File,
    pub(super) start: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Outcome {
    Stored(Original),
    /// It is a member that no object can stand for.
    Skipped,
    Failed,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Original {
    pub(super) size: u64,
    pub(super) info: Option<FileInfo>,
    /// Their indexes. They are in the order of their offsets.
    pieces: Range<u64>,
}

#[derive(Serialize, Deserialize)]
struct Piece {
    /// In the object.
    range: Range<u64>,
    /// In the archive.
    position: u64,
    hash: u64,
}

/// A record of a hash table with chaining.
#[derive(Serialize, Deserialize)]
struct Record {
    /// Two hashes of the object's name.
    key: [u64; 2],
    outcome: Outcome,
    /// The index of the next older record in its bucket.
    older: Option<u64>,
}

pub(super) struct Originals<'c, 'a> {
    client: &'c Client<'a>,
    archive: Option<Seekable>,
    hasher: RandomState,
    /// The index of each bucket's newest record.
    buckets: HashMap<u64, u64>,
    records: SpillList<Record>,
    pieces: SpillList<Piece>,
    /// The index of the first piece of the object that is being read.
    first_piece: u64,
}

impl<'c, 'a> Originals<'c, 'a> {
    pub(super) fn new(client: &'c Client<'a>, archive: Option<Seekable>) -> Self {
        let (hasher, buckets, records, pieces, first_piece) = Default::default();
        Self { client, archive, hasher, buckets, records, pieces, first_piece }
    }

    /// Notes data of the object that is being read, which the archive has at `position`.
    pub(super) fn add_data(&mut self, offset: u64, position: u64, data: &[u8]) -> Result<()> {
        if self.client.is_exclusive() {
            return Ok(());
        }
        let mut done = 0;
        while done < data.len() as u64 {
            let (start, rest) = (offset + done, &data[done as usize..]);
            let len = (PIECE - start % PIECE).min(rest.len() as u64);
            let (range, hash) = (start..start + len, self.hash(&rest[..len as usize]));
            self.pieces.push(&Piece { range, position: position + done, hash })?;
            done += len;
        }
        Ok(())
    }

    /// The object that is being read, with all data since the last [`record`](Self::record).
    pub(super) fn current(&self, size: u64, info: Option<FileInfo>) -> Original {
        Original { size, info, pieces: self.first_piece..self.pieces.len() }
    }

    pub(super) fn record(&mut self, object: &Object, outcome: Outcome) -> Result<()> {
        self.first_piece = self.pieces.len();
        let key = self.key(object);
        let older = self.buckets.insert(key[0] % BUCKETS, self.records.len());
        self.records.push(&Record { key, outcome, older })
    }

    /// What became of the archive's last object of this name so far.
    pub(super) fn find(&self, object: &Object) -> Result<Option<Outcome>> {
        let key = self.key(object);
        let mut next = self.buckets.get(&(key[0] % BUCKETS)).copied();
        while let Some(record) = next.map(|index| self.records.get(index)).transpose()? {
            if record.key == key {
                return Ok(Some(record.outcome));
            }
            next = record.older;
        }
        Ok(None)
    }

    fn key(&self, object: &Object) -> [u64; 2] {
        [0, 1].map(|salt| self.hasher.hash_one((salt, &object.collection, &object.name)))
    }

    fn hash(&self, data: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.hasher.hash_one(()), data)
    }

    /// Adds `range` of an original to `draft` as the archive has it, for a client that is not
    /// exclusive. Returns how many of the bytes are data.
    pub(super) fn copy(
        &self,
        (source, original): (&Object, &Original),
        range: Range<u64>,
        draft: &mut Draft<'c, 'a>,
        batch: &mut Batch<'c, 'a>,
    ) -> Result<u64> {
        // It may have the original.
        batch.submit()?;
        let (base, mut copied) = (draft.size(), 0);
        let mut add = |offset: u64, data: Vec<u8>| {
            copied += data.len() as u64;
            draft.skip_to(base + (offset - range.start), batch)?;
            let part = match Bytes::from(data) {
                data if data.len() < MIN_SHARED => Part::Data(data),
                data => Part::Duplicate { data, source: source.clone(), offset },
            };
            draft.add(part, batch)
        };
        // Adjacent pieces go together, since each clone has a cost of its own.
        let (mut run_start, mut run) = (range.start, Vec::new());
        for index in self.first_piece_after(original, range.start)?..original.pieces.end {
            let piece = self.pieces.get(index)?;
            let (start, end) = (piece.range.start.max(range.start), piece.range.end.min(range.end));
            if start >= end {
                break;
            }
            if start != run_start + run.len() as u64 || start.is_multiple_of(MAX_CHUNK) {
                add(run_start, std::mem::take(&mut run))?;
                run_start = start;
            }
            let data = self.read(source, &piece)?;
            run.extend(&data[(start - piece.range.start) as usize..][..(end - start) as usize]);
        }
        add(run_start, run)?;
        draft.skip_to(base + (range.end - range.start), batch).map(|()| copied)
    }

    /// The index of the first piece that ends after `offset`.
    fn first_piece_after(&self, original: &Original, offset: u64) -> Result<u64> {
        let Range { mut start, mut end } = original.pieces;
        while start < end {
            let middle = start.midpoint(end);
            match self.pieces.get(middle)?.range.end <= offset {
                true => start = middle + 1,
                false => end = middle,
            }
        }
        Ok(start)
    }

    fn read(&self, source: &Object, Piece { range, position, hash }: &Piece) -> Result<Bytes> {
        if let Some(Seekable { file, start }) = &self.archive {
            let mut data = vec![0; (range.end - range.start) as usize];
            file.read_exact_at(&mut data, start + position).context("cannot read the archive")?;
            ensure!(self.hash(&data) == *hash, "the archive changed while it was read");
            return Ok(data.into());
        }
        let exists = self.client.exists(source)?;
        let data = exists.then(|| self.client.read(source, range.clone())).transpose()?;
        data.filter(|data| self.hash(data) == *hash).with_context(|| {
            format!(
                "another writer has changed {source}, whose data a later object shares: import from \
                 a tar file, which can be read twice, or while nobody writes"
            )
        })
    }
}
