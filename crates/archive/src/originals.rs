//! The objects that an import has stored, whose data later ones may share: by a hard link, or in a
//! backup of format 2.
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

use bluestore::{Bytes, ErrorKind, Readable};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::bulk::{Draft, MAX_CHUNK, Part};
use crate::error::ensure;
use crate::file_info::FileInfo;
use crate::spill::{Place, Spill, SpillList};
use crate::{Error, ObjectName, Result};

/// No piece crosses a multiple of this in its object.
const PIECE: u64 = 256 << 10;
/// Less than this has no block to share.
const MIN_SHARED: usize = 4096;
const BUCKETS: u64 = 1 << 18;

/// An archive that can be read again: a file, from this position on.
pub(crate) struct Seekable {
    pub(crate) file: File,
    pub(crate) start: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Original {
    pub(crate) size: u64,
    pub(crate) info: FileInfo,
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
    /// `None` if it could not be stored.
    original: Option<Original>,
    /// The next older record in its bucket.
    older: Option<Place>,
}

pub(crate) struct Originals<'a> {
    store: &'a dyn Readable,
    exclusive: bool,
    archive: Option<Seekable>,
    hasher: RandomState,
    /// Each bucket's newest record.
    buckets: HashMap<u64, Place>,
    records: Spill<Record>,
    pieces: SpillList<Piece>,
    /// The index of the first piece of the object that is being read.
    first_piece: u64,
}

impl<'a> Originals<'a> {
    pub(crate) fn new(store: &'a dyn Readable, exclusive: bool, archive: Option<Seekable>) -> Self {
        let (hasher, buckets, records, pieces, first_piece) = Default::default();
        Self { store, exclusive, archive, hasher, buckets, records, pieces, first_piece }
    }

    /// Whether each original is sure to be as it was stored. If not, [`copy`](Self::copy) serves.
    pub(crate) fn can_clone(&self) -> bool {
        self.exclusive
    }

    /// Notes data of the object that is being read, which the archive has at `position`.
    pub(crate) fn add_data(&mut self, offset: u64, position: u64, data: &[u8]) -> Result<()> {
        if self.exclusive {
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
    pub(crate) fn current(&self, size: u64, info: FileInfo) -> Original {
        Original { size, info, pieces: self.first_piece..self.pieces.len() }
    }

    /// `None` says that it could not be stored.
    pub(crate) fn record(&mut self, object: &ObjectName, original: Option<Original>) -> Result<()> {
        self.first_piece = self.pieces.len();
        let key = self.key(object);
        let older = self.buckets.get(&(key[0] % BUCKETS)).cloned();
        self.buckets.insert(key[0] % BUCKETS, self.records.push(&Record { key, original, older })?);
        Ok(())
    }

    /// The archive's last object of this name so far, if that was stored.
    pub(crate) fn find(&self, object: &ObjectName) -> Result<Option<Original>> {
        let key = self.key(object);
        let mut next = self.buckets.get(&(key[0] % BUCKETS)).cloned();
        while let Some(record) = next.map(|place| self.records.get(place)).transpose()? {
            if record.key == key {
                return Ok(record.original);
            }
            next = record.older;
        }
        Ok(None)
    }

    fn key(&self, object: &ObjectName) -> [u64; 2] {
        [0, 1].map(|salt| self.hasher.hash_one((salt, object)))
    }

    fn hash(&self, data: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.hasher.hash_one(()), data)
    }

    /// Adds `range` of an original to `draft` as the archive has it. Returns how many of the bytes
    /// are data.
    pub(crate) fn copy(
        &self,
        source: &ObjectName,
        original: &Original,
        range: Range<u64>,
        draft: &mut Draft<'_, '_>,
    ) -> Result<u64> {
        // The original may be among them.
        draft.submit_earlier()?;
        let (base, mut copied) = (draft.size(), 0);
        let mut add = |offset: u64, data: Vec<u8>| {
            copied += data.len() as u64;
            draft.skip_to(base + (offset - range.start))?;
            match data.len() {
                ..MIN_SHARED => draft.add(Part::Data(data.into())),
                _ => draft.add_duplicate(data.into(), source, offset),
            }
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
        draft.skip_to(base + (range.end - range.start)).map(|()| copied)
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

    fn read(&self, source: &ObjectName, Piece { range, position, hash }: &Piece) -> Result<Bytes> {
        let len = range.end - range.start;
        if let Some(Seekable { file, start }) = &self.archive {
            let mut data = vec![0; len as usize];
            file.read_exact_at(&mut data, start + position).map_err(Error::Read)?;
            return ensure(self.hash(&data) == *hash, Error::ArchiveChanged).map(|()| data.into());
        }
        use ErrorKind::{NoSuchCollection, NoSuchObject};
        match self.store.read(&source.collection, &source.name, range.start, len) {
            Ok(data) if self.hash(&data) == *hash => Ok(data),
            Err(error) if !matches!(error.kind(), NoSuchObject | NoSuchCollection) => {
                Err(error.into())
            }
            _ => Err(Error::OriginalChanged(source.clone())),
        }
    }
}
