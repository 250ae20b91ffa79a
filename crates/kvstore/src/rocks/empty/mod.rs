//! Remembering which ranges of keys hold no rows, so that scans can jump over them.
//!
//! RocksDB removes a row by writing a *tombstone*, and an iterator steps over every tombstone in
//! its way until compaction drops it. A queue would so pay, at each read of its head, for all that
//! it ever held. Here the first scan that crosses a long run of tombstones reports it, later scans
//! jump over it, and the writer cuts a range in two before it puts a row there.
//!
//! RocksDB's own remedies all work by flushing and compacting sooner, which writers pay for.

mod ranges;
mod tracker;

pub(super) use self::ranges::{EmptyRanges, KeyRange};
pub(super) use self::tracker::{Tracker, View, Write};
