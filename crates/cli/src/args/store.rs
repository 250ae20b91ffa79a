//! STORE, which may name a cluster.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bluestore_replica::ClusterAddress;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::error::{NeedsOneStore, Usage};

fn is_cluster(store: &Path) -> bool {
    store.as_os_str().as_bytes().starts_with(ClusterAddress::SCHEME.as_bytes())
}

/// `None` for a store's path.
pub(crate) fn cluster_address(store: &Path) -> Result<Option<ClusterAddress>> {
    let address = is_cluster(store).then(|| store.to_string_lossy().parse::<ClusterAddress>());
    Ok(address.transpose().map_err(|error| Usage(error.to_string()))?)
}

pub(crate) fn check_is_one(store: &Path) -> Result<()> {
    ensure!(!is_cluster(store), NeedsOneStore);
    Ok(())
}

/// For a command that takes no cluster.
pub(crate) fn one_store() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| check_is_one(&path).map(|()| path))
}
