//! Reads, as data. Most are named for the store's calls.

use std::ops::Range;

use bluestore::{Bytes, Entry, Page, Query, Stat, Version};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Look {
    Collections(Query),
    List(String, Query),
    Object { collection: String, name: Bytes, look: ObjectLook },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum ObjectLook {
    Stat,
    Version,
    Read { offset: u64, len: u64 },
    Extents { range: Range<u64>, limit: usize },
    Entry(Table, Bytes),
    Entries(Table, Query),
    OmapHeader,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Table {
    Attributes,
    Omap,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Seen {
    Names(Page<Vec<u8>>),
    Stat(Stat),
    Version(Version),
    Data(Bytes),
    Extents(Vec<Range<u64>>),
    Value(Option<Bytes>),
    Entries(Page<Entry>),
}
