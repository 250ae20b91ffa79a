//! Input that waits in a temporary file, because the program that sends it may have the store.
//!
//! In `get | put`, `get` keeps the store until `put` has read everything. It could serve the store
//! meanwhile, but would then have to outlive `put`, and hang any caller that waits for it first.

use std::fs::{File, TryLockError};
use std::io::Seek;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use bluestore_remote::{Access, Client};
use nix::libc::O_NONBLOCK;

use crate::console::progress;
use crate::files::chunks::{Chunk, Chunks};
use crate::files::permissions::private_temporary_file;
use crate::files::store_files::device_of;
use crate::objects::upload::Zeros;

const WRITING: &str = "the store is in use, and the input cannot wait in $TMPDIR";

/// Whether another program has the store, and does not serve it.
pub(super) fn is_needed(store: &Path) -> Result<bool> {
    // Without the flag, a named pipe given as the store would never open.
    let device = File::options().read(true).custom_flags(O_NONBLOCK).open(device_of(store));
    let locked = device.map(|device| device.try_lock());
    Ok(matches!(locked, Ok(Err(TryLockError::WouldBlock)))
        && Client::find(store, Access::Read)?.is_none())
}

/// Reads `input` to its end, and gives the same again.
pub(super) fn spool(input: impl Iterator<Item = Result<Chunk>>, zeros: Zeros) -> Result<Chunks> {
    let (mut file, mut size) = (private_temporary_file().context(WRITING)?, 0);
    let progress = progress::bytes("the store is in use; keeping the input", None);
    for chunk in input {
        let chunk = chunk?;
        if let Chunk::Data(data) = &chunk
            && (zeros == Zeros::Stored || data.iter().any(|&byte| byte != 0))
        {
            file.write_all_at(data, size).context(WRITING)?;
        }
        size += chunk.len();
        progress.set_position(size);
    }
    file.set_len(size).and_then(|()| file.rewind()).context(WRITING)?;
    Ok(Chunks::new(file)?)
}
