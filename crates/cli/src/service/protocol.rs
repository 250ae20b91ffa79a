//! The parts of an object.

use std::ops::Range;

use bluestore::{Bytes, Table};

use crate::names::Object;

/// What is added to an upload.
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
