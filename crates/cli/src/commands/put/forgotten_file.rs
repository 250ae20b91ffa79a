//! Telling `put STORE FILE`, a slip, from `put STORE OBJ` with its data on standard input.
//!
//! Scripts do name objects after paths, as in `put STORE "$f" < "$f"`, and some files are empty.
//! So the name alone proves nothing: it is a slip only if standard input brings no data either.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;

use crate::error::Usage;
use crate::names::Object;
use crate::names::starts_a_path;

/// Whether an empty `stdin` would mean that `object` was meant as the file to read.
pub(super) fn is_suspected(object: &Object, stdin: &File) -> io::Result<bool> {
    let path = [object.collection.as_bytes(), b"/", &object.name].concat();
    let file_len = fs::metadata(OsStr::from_bytes(&path)).ok().map(|file| file.len());
    let is_path = starts_a_path(&object.collection);
    Ok(match stdin.metadata()?.file_type() {
        // Someone chose this file as the input.
        kind if kind.is_file() => false,
        // A terminal or /dev/null: what a command has when it is given nothing.
        kind if kind.is_char_device() => is_path || file_len.is_some_and(|len| len > 0),
        // A pipe may be carrying the file itself, which is empty.
        _ => is_path && file_len != Some(0),
    })
}

pub(super) fn refusal(object: &Object) -> Usage {
    Usage(format!(
        "{object} looks like a file, and standard input is empty: the order is `bluestore put \
         STORE COLLECTION/NAME FILE`; for an empty object of this name, give - as FILE"
    ))
}
