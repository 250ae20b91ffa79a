//! Replacing a file's content where its folder does not let us replace the file.
//!
//! The new content is still made whole first, in the temporary folder, and only then copied over
//! the old. So a failure before the copy leaves the old file as it was.

use std::env;
use std::fs::File;
use std::io::{self, ErrorKind, Seek};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

use super::chunks::{Chunk, Chunks};
use super::permissions::private_temporary_file;
use crate::console::text::escaped;

/// Whether creating a file, or renaming one over another, failed for a reason that need not keep
/// us from writing the old file: its folder is not ours or is sticky, or the file is a mount point.
pub(crate) fn may_help(error: &io::Error) -> bool {
    use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
}

/// An unnamed file for the new content.
pub(crate) fn draft() -> Result<File> {
    private_temporary_file().with_context(|| {
        let folder = env::temp_dir();
        format!("neither its folder nor TMPDIR ({}) takes a new file", escaped(&folder))
    })
}

/// Gives `old` the content of `draft`, holes included, durably.
pub(crate) fn copy_over(mut draft: File, old: &File) -> Result<()> {
    draft.rewind()?;
    old.set_len(0)?;
    let mut offset = 0;
    for chunk in Chunks::new(draft)? {
        let chunk = chunk?;
        if let Chunk::Data(data) = &chunk {
            old.write_all_at(data, offset)?;
        }
        offset += chunk.len();
    }
    old.set_len(offset)?;
    Ok(old.sync_all()?)
}
