//! Opening the file that a command reads.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::store_files::StoreFiles;
use crate::console::stderr::say;
use crate::console::text::escaped;

/// Whether `file`, if it brings nothing, may stand for a failure or a slip. A pipe does not tell of
/// its writer's failure, and a command that is given no input has a terminal or `/dev/null`.
pub(crate) fn may_be_empty_by_accident(path: Option<&Path>, file: &File) -> io::Result<bool> {
    let kind = file.metadata()?.file_type();
    Ok(kind.is_fifo() || kind.is_socket() || (kind.is_char_device() && path.is_none()))
}

/// Opens an input file, or standard input for `None`.
pub(crate) fn open(path: Option<&Path>, store_files: &StoreFiles) -> Result<File> {
    let Some(path) = path else {
        if io::stdin().is_terminal() {
            say("reading from the terminal; end with Ctrl-D");
        }
        return Ok(io::stdin().as_fd().try_clone_to_owned()?.into());
    };
    store_files.check(path)?;
    let file = File::open(path).with_context(|| format!("cannot open {}", escaped(path)))?;
    ensure!(!file.metadata()?.is_dir(), "{} is a folder: `put -r` copies folders", escaped(path));
    Ok(file)
}
