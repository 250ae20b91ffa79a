//! Reading an object's data a chunk at a time, so that memory stays bounded.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result};
use bluestore::Bytes;
use indicatif::ProgressBar;

use crate::files::chunks::MAX_CHUNK;
use crate::names::Object;
use crate::service::client::Client;

/// How many chunks may be read while the oldest is handed over.
const READ_AHEAD: usize = 2;

const EXTENTS_AT_A_TIME: usize = 256;

const WRITING: &str = "cannot write the output";

/// Hands `take` the data within `range`, in order and with its offset in the object. Holes are
/// left out.
pub(crate) fn read(
    client: &Client<'_>,
    object: &Object,
    range: Range<u64>,
    mut take: impl FnMut(u64, Bytes) -> Result<()>,
) -> Result<()> {
    if range.end - range.start <= MAX_CHUNK {
        return read_in_turn(client, object, range, take);
    }
    thread::scope(|scope| {
        let (sender, chunks) = mpsc::sync_channel(READ_AHEAD);
        let pass_on = move |offset, data| Ok(sender.send((offset, data))?);
        let reader = thread::Builder::new().name("read_ahead".into());
        let reader = reader.spawn_scoped(scope, || read_in_turn(client, object, range, pass_on))?;
        chunks.into_iter().try_for_each(|(offset, data)| take(offset, data))?;
        reader.join().unwrap_or_else(|why| std::panic::resume_unwind(why))
    })
}

fn read_in_turn(
    client: &Client<'_>,
    object: &Object,
    mut range: Range<u64>,
    mut take: impl FnMut(u64, Bytes) -> Result<()>,
) -> Result<()> {
    while !range.is_empty() {
        let extents = client.extents(object, range.clone(), EXTENTS_AT_A_TIME)?;
        range.start = extents.get(EXTENTS_AT_A_TIME - 1).map_or(range.end, |last| last.end);
        for extent in extents {
            for offset in extent.clone().step_by(MAX_CHUNK as usize) {
                take(offset, client.read(object, offset..extent.end.min(offset + MAX_CHUNK))?)?;
            }
        }
    }
    Ok(())
}

/// Copies `range` of the object into an empty regular file, where holes stay holes.
pub(crate) fn save_sparse(
    client: &Client<'_>,
    object: &Object,
    range: Range<u64>,
    file: &File,
    progress: &ProgressBar,
) -> Result<()> {
    let before = progress.position();
    read(client, object, range.clone(), |offset, data| {
        progress.set_position(before + offset - range.start);
        file.write_all_at(&data, offset - range.start).context(WRITING)
    })?;
    progress.set_position(before + range.end - range.start);
    file.set_len(range.end - range.start).context(WRITING)
}

/// Copies `range` of the object to a stream, with zeros for the holes.
pub(crate) fn save_dense(
    client: &Client<'_>,
    object: &Object,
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
    read(client, object, range.clone(), &mut write)?;
    write(range.end, Bytes::new())?;
    out.flush().context(WRITING)
}
