//! What a client asks and a session answers. Only programs of one version speak it to each other.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::PathBuf;

use bluestore::txn::Metrics;
use bluestore::{
    Bytes, CollectionStat, Entry, Limit, Page, Placement, Query, Scrubbed, Stat, Statfs,
    Transaction,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Told;
use crate::names::{Object, Table};

/// Each side sends this first. The number goes up with every change to this file.
pub(super) const GREETING: &str = "bluestore service 2";

/// The largest transaction, and room for its names.
const MAX_MESSAGE: u64 = 2 * Limit::Transaction.bytes();

/// A client's first message after the greeting and its [proof of access](super::access).
#[derive(Serialize, Deserialize)]
pub(crate) enum Opening {
    /// Requests follow. The answer is [`Reply::Welcome`].
    Session { read_only: bool },
    /// With the file's new size, if it is to be grown first.
    Expand(Option<u64>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Collections,
    Statfs,
    Sample,
    /// From now on, reads see all collections as they are at this moment.
    Freeze,
    /// Successive reads of one collection see it at one moment, until the next change.
    Look(String, Look),
    Change(Change),
    StartScrub {
        bytes_per_second: Option<NonZeroU64>,
    },
    ScrubStep,
}

/// A read, named for its method of `Snapshot`.
#[derive(Serialize, Deserialize)]
pub(super) enum Look {
    StatCollection,
    List(Query),
    Exists(Vec<u8>),
    Stat(Vec<u8>),
    Read { name: Vec<u8>, range: Range<u64> },
    Extents { name: Vec<u8>, range: Range<u64>, limit: usize },
    Placements { name: Vec<u8>, range: Range<u64>, limit: usize },
    Entry { name: Vec<u8>, table: Table, key: Vec<u8> },
    Entries { name: Vec<u8>, table: Table, query: Query },
    OmapHeader(Vec<u8>),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Change {
    Submit(String, Transaction),
    Commit(String, Transaction),
    CreateIfMissing(String),
    /// A session has one upload at a time.
    StartUpload(Object),
    Upload(Part),
    FinishUpload {
        name: Vec<u8>,
    },
    AbandonUpload,
}

/// What is added to an upload.
#[derive(Serialize, Deserialize)]
pub(crate) enum Part {
    Data(Bytes),
    /// Data whose blocks of zeros become holes.
    SparseData(Bytes),
    Hole(u64),
    Clone(Object, Range<u64>),
    /// Data that is to share its space with `source`, if that has the same bytes at `offset`.
    Duplicate {
        data: Bytes,
        source: Object,
        offset: u64,
    },
    Entry(Table, Bytes, Bytes),
    OmapHeader(Bytes),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Welcome { db_device: Option<PathBuf> },
    Collections(Vec<String>),
    Statfs(Statfs),
    Sample(Sample),
    CollectionStat(CollectionStat),
    Names(Page<Vec<u8>>),
    Exists(bool),
    Stat(Stat),
    Data(Bytes),
    Extents(Vec<Range<u64>>),
    Placements(Vec<Placement>),
    Value(Option<Bytes>),
    Entries(Page<Entry>),
    Scrubbed(Option<Scrubbed>),
    Expanded(Expansion),
}

pub(super) type Answer = Result<Reply, Told>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Expansion {
    pub(crate) gained: u64,
    pub(crate) size: u64,
    pub(crate) space: Statfs,
}

/// The store's figures at one moment.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sample {
    pub(crate) counters: BTreeMap<String, u64>,
    pub(crate) gauges: BTreeMap<String, u64>,
    pub(crate) timings: Vec<Timing>,
}

/// One latency histogram, since the mount.
#[derive(Serialize, Deserialize)]
pub(crate) struct Timing {
    pub(crate) name: String,
    pub(crate) count: u64,
    pub(crate) mean_us: f64,
    pub(crate) p99_us: f64,
}

impl From<Metrics> for Sample {
    fn from(metrics: Metrics) -> Self {
        let [counters, gauges] = [metrics.counters, metrics.gauges]
            .map(|figures| figures.into_iter().map(|(name, value)| (name.into(), value)).collect());
        let timings = metrics.latencies.into_iter().map(|it| Timing {
            name: it.name.into(),
            count: it.count,
            mean_us: it.mean_us,
            p99_us: it.p99_us,
        });
        Self { counters, gauges, timings: timings.collect() }
    }
}

/// Writes the message's length, and then the message.
pub(super) fn send(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut frame = postcard::to_extend(message, vec![0; 8]).map_err(io::Error::other)?;
    let len = frame.len() as u64 - 8;
    frame[..8].copy_from_slice(&len.to_le_bytes());
    out.write_all(&frame)
}

pub(super) fn receive<T: DeserializeOwned>(mut input: impl Read) -> io::Result<T> {
    let mut len = [0; 8];
    input.read_exact(&mut len)?;
    let len = u64::from_le_bytes(len);
    let malformed = || io::Error::new(io::ErrorKind::InvalidData, "a message is malformed");
    if len > MAX_MESSAGE {
        return Err(malformed());
    }
    let mut frame = Vec::with_capacity(len.min(8 << 20) as usize);
    if input.take(len).read_to_end(&mut frame)? as u64 != len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    postcard::from_bytes(&frame).map_err(|_| malformed())
}
