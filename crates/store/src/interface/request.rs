//! Reads, their replies and changes, as plain data.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::txn::Metrics;
use crate::{
    ChangedRange, CollectionStat, CollectionUsage, DefragEffort, Defragged, Entry, FinishedUpload,
    Health, Incarnation, Label, Lineage, Moment, Page, Placement, Query, ScrubPosition, Scrubbed,
    Stat, Statfs, Table, Transaction, UploadId, Version,
};

/// One read. Each variant is named for the call of a [`Readable`](super::Readable) that sends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the calls say it all")]
pub enum ReadRequest {
    Collections,
    StatCollection {
        collection: String,
    },
    List {
        collection: String,
        query: Query,
    },
    Object {
        collection: String,
        name: Bytes,
        request: ObjectRequest,
    },
    Statfs,
    Label,
    Sample,
    Health,
    /// The first `limit` free runs that start at or after the device's byte `from`.
    FreeExtents {
        from: u64,
        limit: usize,
    },
    /// The next steps of a scrub, of about 1 MiB together. There are none at its end.
    Scrub {
        from: ScrubPosition,
    },
    Usage {
        collection: String,
    },
    /// The first ranges from `offset` on in which an object differs from `base`. Each of the two is a
    /// collection and a name.
    ChangedRanges {
        base: (String, Bytes),
        object: (String, Bytes),
        offset: u64,
    },
    /// One step of the mover, which changes nothing that a reader can tell.
    Defrag {
        effort: DefragEffort,
    },
    Moment,
    /// Whether the upload holds the same as an object of its collection.
    UploadEquals {
        upload: UploadId,
        name: Bytes,
    },
}

/// A read of one object.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the calls say it all")]
pub enum ObjectRequest {
    Stat,
    Version,
    Incarnation,
    Read { offset: u64, len: u64 },
    Extents { range: Range<u64>, limit: usize },
    Placements { range: Range<u64>, limit: usize },
    Entry { table: Table, key: Bytes },
    Entries { table: Table, query: Query },
    OmapHeader,
    Lineage,
    FreedByRemoval,
}

impl ObjectRequest {
    /// This read, of that object.
    pub fn of(self, collection: &str, name: impl AsRef<[u8]>) -> ReadRequest {
        let name = Bytes::copy_from_slice(name.as_ref());
        ReadRequest::Object { collection: collection.to_owned(), name, request: self }
    }
}

/// What a [`ReadRequest`] gives.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the calls say it all")]
pub enum ReadReply {
    Collections(Vec<String>),
    CollectionStat(CollectionStat),
    Names(Page<Vec<u8>>),
    Stat(Stat),
    Version(Version),
    Incarnation(Incarnation),
    Data(Bytes),
    Extents(Vec<Range<u64>>),
    Placements(Vec<Placement>),
    Value(Option<Bytes>),
    Entries(Page<Entry>),
    Statfs(Statfs),
    Label(Box<Label>),
    Sample(Sample),
    Health(Health),
    /// The steps, and where the next starts.
    Scrubbed((Vec<Scrubbed>, ScrubPosition)),
    Usage(CollectionUsage),
    /// The ranges, and the offset at which to go on.
    ChangedRanges((Vec<ChangedRange>, Option<u64>)),
    Lineage(Option<Lineage>),
    Bytes(u64),
    Defragged(Defragged),
    Moment(Moment),
    Equal(bool),
}

/// One change. Each variant is named for the call of a [`Writable`](super::Writable) or of an
/// [`Upload`](super::Upload) that sends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the calls say it all")]
pub enum WriteRequest {
    // A cluster's log stores these, so the order of the variants and of their fields is fixed.
    Commit {
        collection: String,
        transaction: Transaction,
    },
    /// Makes the hidden object that gets an upload's data.
    StartUpload {
        collection: String,
        upload: UploadId,
        name: Bytes,
    },
    /// Whatever object its operations name as their target, they change the hidden one.
    Upload {
        upload: UploadId,
        transaction: Transaction,
    },
    FinishUpload {
        collection: String,
        upload: UploadId,
        name: Bytes,
        size: u64,
    },
    AbandonUpload {
        upload: UploadId,
    },
    Submit {
        collection: String,
        transaction: Transaction,
    },
    Sync {
        collection: String,
    },
    MergeCollection {
        source: String,
        target: String,
    },
    Compact,
    CloneUpload {
        upload: UploadId,
        source: UploadId,
    },
    /// Each is a source, a range of it, and where that goes.
    CloneUploadRanges {
        upload: UploadId,
        ranges: Vec<(UploadId, Range<u64>, u64)>,
    },
    FinishUploads {
        uploads: Vec<FinishedUpload>,
        /// Each is a collection and a name.
        removals: Vec<(String, Bytes)>,
        /// Each is a collection, a name, and the version that the object must have.
        unchanged: Vec<(String, Bytes, Version)>,
    },
    StartUploadPastQuota {
        collection: String,
        upload: UploadId,
        name: Bytes,
    },
}

impl WriteRequest {
    /// The operations that it carries, if any.
    pub fn transaction(&self) -> Option<&Transaction> {
        match self {
            Self::Commit { transaction, .. }
            | Self::Submit { transaction, .. }
            | Self::Upload { transaction, .. } => Some(transaction),
            _ => None,
        }
    }
}

/// A store's [`Metrics`] at one moment, in a form that another process can read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// Figures that only grow.
    pub counters: BTreeMap<String, u64>,
    /// Figures that rise and fall.
    pub gauges: BTreeMap<String, u64>,
    /// The latency histograms.
    pub timings: Vec<Timing>,
}

/// One latency histogram, since the mount.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timing {
    /// What was timed.
    pub name: String,
    /// How often.
    pub count: u64,
    /// The mean, in microseconds.
    pub mean_us: f64,
    /// The 99th percentile, in microseconds.
    pub p99_us: f64,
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
