//! A cluster in the place of a store.

use std::path::Path;

use anyhow::Result;
use bluestore::{ErrorKind, RemoteCause, Writable};

use crate::console::hint::{CLUSTER_IS_FULL, CLUSTER_IS_SILENT};
use crate::error::{Hinted, Usage};

/// Runs `work` on the cluster at `address`, and adds to its failure the hints that suit a cluster.
pub(super) fn with_cluster<T>(
    address: &Path,
    read_only: bool,
    work: impl FnOnce(&dyn Writable) -> Result<T>,
) -> Result<T> {
    work(&*connect(address, read_only)?).map_err(|error| {
        let cause = error.chain().find_map(|cause| cause.downcast_ref::<bluestore::Error>());
        let hint = match cause.map(bluestore::Error::kind) {
            Some(ErrorKind::Remote { cause: RemoteCause::NoSpace, .. }) => CLUSTER_IS_FULL,
            Some(ErrorKind::Unavailable(_) | ErrorKind::OutcomeUnknown(_)) => CLUSTER_IS_SILENT,
            _ => return error,
        };
        Hinted::wrap(error, hint)
    })
}

#[cfg(feature = "cluster")]
fn connect(address: &Path, read_only: bool) -> Result<Box<dyn Writable>> {
    let address = address.to_string_lossy().parse::<bluestore_replica::ClusterAddress>();
    let address = address.map_err(|error| Usage(error.to_string()))?;
    Ok(Box::new(bluestore_replica::Client::connect(&address)?.read_only(read_only)))
}

#[cfg(not(feature = "cluster"))]
fn connect(_: &Path, _: bool) -> Result<Box<dyn Writable>> {
    Err(Usage("this bluestore was built without the feature `cluster`".into()).into())
}
