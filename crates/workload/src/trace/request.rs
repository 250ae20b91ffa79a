//! What all formats are read into.

use std::ops::Range;

use bluestore::Limit;

use crate::payload::MAX_LEN;

/// A kind of trace. A sector has 512 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// Alibaba's block traces: `device_id,opcode,offset,length,timestamp`, with `R` or `W`, in bytes.
    Alibaba,
    /// Tencent's cloud block storage: `Timestamp,Offset,Size,IOType,VolumeID`, with 1 for a write, in
    /// sectors.
    Tencent,
    /// MSR Cambridge: `Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime`, with `Read` or
    /// `Write`, in bytes.
    Msr,
    /// CloudPhysics, as text: `version,time,op,size,lbn`, with a SCSI opcode in hexadecimal, the size in
    /// bytes, and the first sector.
    CloudPhysics,
    /// DiskSim's text: `time devno blkno bcount flags`, in sectors. The flags are hexadecimal, and odd
    /// for a read.
    DiskSim,
    /// The default output of `blkparse`. A request is taken when it is queued, or else when it is
    /// issued or completed if the trace has only those events.
    Blkparse,
    /// What fio's `write_iolog` writes, in version 2 or 3.
    Iolog,
}

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// To read the range.
    Read,
    /// To write it.
    Write,
    /// To discard it.
    Trim,
    /// To make earlier writes durable. Its range is empty.
    Flush,
}

/// One request of a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The disk or file, as the trace names it.
    pub volume: String,
    /// What is to be done.
    pub action: Action,
    /// In bytes. It ends within 16 TiB, and a read or a write has at most 64 MiB.
    pub range: Range<u64>,
}

pub(super) const SECTOR: u64 = 512;

/// A line's request, `None` for a line that rightly has none, or what is wrong with the line.
pub(super) type Parsed = Result<Option<Request>, String>;

pub(super) fn request(volume: impl Into<String>, action: Action, offset: u64, len: u64) -> Parsed {
    let range = if action == Action::Flush { 0..0 } else { offset..offset.saturating_add(len) };
    if range.end > Limit::ObjectSize.bytes() {
        return Err("the request ends past the limit of 16 TiB".into());
    }
    if len > MAX_LEN && matches!(action, Action::Read | Action::Write) {
        return Err("the request is longer than the limit of 64 MiB".into());
    }
    Ok(Some(Request { volume: volume.into(), action, range }))
}

/// A whole number, times `unit`. One with an exponent has probably been rounded, and is refused.
pub(super) fn number(what: &str, text: &str, unit: u64) -> Result<u64, String> {
    let digits = text.strip_suffix(".0").unwrap_or(text);
    let number = digits.parse::<u64>().map_err(|_| expected(what, text, "a whole number"))?;
    Ok(number.saturating_mul(unit))
}

pub(super) fn expected(what: &str, found: &str, expected: &str) -> String {
    let found: String = found.chars().take(40).collect();
    format!("the {what} is {found:?}, and should be {expected}")
}
