//! Reading and rewriting one window of an object. Neither changes what the object holds, nor its
//! version.

use std::ops::Range;

use bluestore::{Stat, Transaction};

use super::look::View;
use crate::model::Window;

fn around(offset: u64) -> Range<u64> {
    let start = offset - offset % Window::SIZE;
    start..start.saturating_add(Window::SIZE)
}

pub(super) fn read(view: View<'_>, object: &[u8], offset: u64) -> bluestore::Result<Window> {
    let View { store, state } = view;
    let mut runs = Vec::new();
    if store.exists(state, object)? {
        for run in store.extents(state, object, around(offset), usize::MAX)? {
            runs.push((run.start, store.read(state, object, run.start, run.end - run.start)?));
        }
    }
    Ok(Window { runs })
}

pub(super) fn rewrite(
    view: View<'_>,
    object: &[u8],
    offset: u64,
    window: Window,
) -> bluestore::Result<()> {
    let View { store, state } = view;
    let (range, Stat { size, version, .. }) = (around(offset), store.stat(state, object)?);
    let mut change = Transaction::new();
    change.assign_version(version.assigned().unwrap_or(0));
    // Zeroing a part of the last block would read the rest of it.
    if range.end < size {
        change.zero(object, range.start, Window::SIZE);
    } else {
        change.truncate(object, range.start.min(size)).truncate(object, size);
    }
    for (offset, data) in window.runs {
        change.write(object, offset, data);
    }
    store.commit(state, &change)
}
