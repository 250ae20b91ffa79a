//! A file as a workload.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bluestore::blockdev::ALIGNMENT;
use bluestore::{Recording, Transaction};
use rangemap::RangeSet;
use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::payload::{LOAD_LEN, Payload};
use crate::trace::{Action, Format, Request, Trace};
use crate::workload::{Op, Ops, Target, Workload};

const RECORDING: &[u8] = b"bluestore-transactions";

/// A load remembers this many ranges at a time. What is read again later is loaded again.
const RANGES_AT_ONCE: usize = 1 << 20;

/// The operations in a file: a [block trace](crate::trace), or a store's [`Recording`].
///
/// Each volume of a trace is an object of that name. The load writes all that the trace reads, or the
/// reads would find holes. A trim zeroes its range, and a flush waits for all earlier requests.
///
/// A recording has no load, and changes the collections that it names, whatever the target.
///
/// The file is read as a stream, in bounded memory.
#[derive(Debug)]
pub struct Replay {
    file: File,
    start: u64,
    format: Option<Format>,
    limit: usize,
}

impl Replay {
    /// Tells the format from the first lines. The file is read more than once, so a pipe is first
    /// copied to a temporary file.
    pub fn new(mut file: File) -> Result<Self> {
        if !file.metadata()?.is_file() {
            let mut copy = tempfile::tempfile()?;
            io::copy(&mut file, &mut copy)?;
            copy.rewind()?;
            file = copy;
        }
        let start = file.stream_position()?;
        let mut replay = Self { file, start, format: None, limit: usize::MAX };
        let mut head = Vec::new();
        replay.reader().take(RECORDING.len() as u64).read_to_end(&mut head)?;
        if head != RECORDING {
            replay.format = Some(Trace::new(replay.reader())?.format());
        }
        Ok(replay)
    }

    /// Ends after this many requests or transactions. Only their reads are loaded.
    #[must_use]
    pub fn first(self, count: u64) -> Self {
        Self { limit: count.try_into().unwrap_or(usize::MAX), ..self }
    }

    /// The trace's format, or `None` for a recording.
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    fn reader(&self) -> Reader<'_> {
        Reader { file: &self.file, offset: self.start }
    }

    fn requests(&self) -> impl Iterator<Item = Result<Request>> {
        flatten(Trace::new(self.reader())).take(self.limit)
    }
}

impl Workload for Replay {
    fn load<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        if self.format.is_none() {
            return Box::new(iter::empty());
        }
        let (mut requests, mut payload) = (self.requests(), Payload::new(target.data, target.seed));
        let batches = iter::from_fn(move || next_reads(&mut requests).transpose());
        Box::new(batches.flat_map(|reads| flatten(reads.map(pieces))).map(move |piece| {
            let (volume, Range { start, end }) = piece?;
            let mut transaction = Transaction::new();
            transaction.write(&volume, start, payload.take(end - start));
            Ok(Op::Write { collection: collection_of(&volume, target), transaction })
        }))
    }

    fn ops<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        if self.format.is_none() {
            let write = |recorded: bluestore::Result<(String, Transaction)>| {
                let (collection, transaction) = recorded?;
                Ok(Op::Write { collection: collection.into(), transaction })
            };
            let recording = Recording::new(self.reader()).map_err(Into::into);
            return Box::new(flatten(recording.map(|it| it.map(write))).take(self.limit));
        }
        let mut payload = Payload::new(target.data, !target.seed);
        Box::new(self.requests().map(move |request| Ok(op_of(request?, target, &mut payload))))
    }
}

fn op_of(Request { volume, action, range }: Request, target: &Target, payload: &mut Payload) -> Op {
    let (collection, len) = (collection_of(&volume, target), range.end - range.start);
    let mut transaction = Transaction::new();
    match action {
        Action::Read => return Op::Read { collection, name: volume.into_bytes(), range },
        Action::Flush => return Op::Barrier,
        Action::Write => transaction.write(volume, range.start, payload.take(len)),
        Action::Trim => transaction.zero(volume, range.start, len),
    };
    Op::Write { collection, transaction }
}

fn collection_of(volume: &str, target: &Target) -> Arc<str> {
    target.collection_of(XxHash3_64::oneshot(volume.as_bytes()))
}

/// The whole blocks that are read, for each volume.
type Reads = BTreeMap<String, RangeSet<u64>>;

/// `None` if the trace has no more.
fn next_reads(requests: impl Iterator<Item = Result<Request>>) -> Result<Option<Reads>> {
    let (mut reads, mut count, block) = (Reads::new(), 0, ALIGNMENT as u64);
    for request in requests {
        if let Request { volume, action: Action::Read, range } = request? {
            let (ranges, start) = (reads.entry(volume).or_default(), range.start / block * block);
            count -= ranges.len();
            ranges.insert(start..range.end.max(start + 1).next_multiple_of(block));
            count += ranges.len();
            if count >= RANGES_AT_ONCE {
                break;
            }
        }
    }
    Ok((count > 0).then_some(reads))
}

fn pieces(reads: Reads) -> impl Iterator<Item = Result<(String, Range<u64>)>> {
    let cut = |Range { start, end }: Range<u64>| {
        (start..end).step_by(LOAD_LEN as usize).map(move |start| start..end.min(start + LOAD_LEN))
    };
    reads.into_iter().flat_map(move |(volume, ranges)| {
        ranges.into_iter().flat_map(cut).map(move |piece| Ok((volume.clone(), piece)))
    })
}

/// The items, or the one error.
fn flatten<T>(items: Result<impl Iterator<Item = Result<T>>>) -> impl Iterator<Item = Result<T>> {
    let (items, error) = match items {
        Ok(items) => (Some(items), None),
        Err(error) => (None, Some(Err(error))),
    };
    items.into_iter().flatten().chain(error)
}

/// One pass over a file, with a position of its own.
struct Reader<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&len| self.offset += len as u64)
    }
}
