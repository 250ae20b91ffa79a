//! The two halves of an expansion: one with the store unmounted, and one after the next mount.

use std::path::Path;

use anyhow::Result;
use bluestore::{ErrorKind, Options, Store};

use super::protocol::Expansion;
use crate::files::lock::retry_while_locked;

/// The caller has [checked](check_writable) that the options allow it.
pub(crate) fn grow_file(path: &Path, size: u64, options: &Options) -> Result<()> {
    Ok(retry_while_locked(|| Store::grow_file(path, size, &options.device))?)
}

pub(crate) fn check_writable(options: &Options) -> bluestore::Result<()> {
    if options.read_only { Err(ErrorKind::ReadOnly.into()) } else { Ok(()) }
}

pub(crate) fn expand(store: &mut Store) -> Result<Expansion> {
    Ok(Expansion { gained: store.expand()?, size: store.label().size, space: store.statfs()? })
}
