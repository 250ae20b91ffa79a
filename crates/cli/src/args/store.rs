//! STORE, which may name a cluster.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::error::NeedsOneStore;

pub(crate) fn is_cluster(store: &Path) -> bool {
    store.as_os_str().as_bytes().starts_with(b"cluster://")
}

pub(crate) fn check_is_one(store: &Path) -> Result<()> {
    ensure!(!is_cluster(store), NeedsOneStore);
    Ok(())
}

/// For a command that takes no cluster.
pub(crate) fn one_store() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| check_is_one(&path).map(|()| path))
}
