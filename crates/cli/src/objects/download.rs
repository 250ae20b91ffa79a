//! Copying an object's data to a file or a stream.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use bluestore::{Bytes, Readable};
use bluestore_archive::bulk::read_data;
use indicatif::ProgressBar;

use crate::names::Object;

const WRITING: &str = "cannot write the output";

/// Copies `range` of the object into an empty regular file, where holes stay holes.
pub(crate) fn save_sparse(
    store: &dyn Readable,
    Object { collection, name }: &Object,
    range: Range<u64>,
    file: &File,
    progress: &ProgressBar,
) -> Result<()> {
    let before = progress.position();
    read_data(store, collection, name, range.clone(), |offset, data| {
        progress.set_position(before + offset - range.start);
        file.write_all_at(&data, offset - range.start).context(WRITING)
    })?;
    progress.set_position(before + range.end - range.start);
    file.set_len(range.end - range.start).context(WRITING)
}

/// Copies `range` of the object to a stream, with zeros for the holes.
pub(crate) fn save_dense(
    store: &dyn Readable,
    Object { collection, name }: &Object,
    range: Range<u64>,
    out: impl Write,
    progress: &ProgressBar,
) -> Result<()> {
    let mut out = io::BufWriter::with_capacity(256 << 10, progress.wrap_write(out));
    let mut position = range.start;
    let mut write = |offset: u64, data: Bytes| {
        io::copy(&mut io::repeat(0).take(offset - position), &mut out).context(WRITING)?;
        position = offset + data.len() as u64;
        out.write_all(&data).context(WRITING)
    };
    read_data(store, collection, name, range.clone(), &mut write)?;
    write(range.end, Bytes::new())?;
    out.flush().context(WRITING)
}
