//! A client's connections, and the thread that drives them.

use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::timeout;

use super::cluster_address::ClusterAddress;
use crate::error::{ErrorKind, Result};
use crate::model::Address;
use crate::wire::{Call, Miss, Peers, Tls};

#[derive(Debug)]
pub(super) struct Link {
    peers: Peers,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Link {
    pub(super) fn new(cluster: &ClusterAddress) -> Result<Self> {
        let tls = cluster.tls.as_ref().map(Tls::from_folder).transpose()?;
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("client")
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| {
            ErrorKind::Unavailable.because(format_args!("the client cannot start: {error}"))
        })?;
        let (peers, handle) = (Peers::new(cluster.name.clone(), tls), runtime.handle().clone());
        Ok(Self { peers, handle, runtime: Some(runtime) })
    }

    pub(super) fn peers(&self) -> &Peers {
        &self.peers
    }

    /// Unlike tokio's own `block_on`, this may be called on a thread of another runtime.
    pub(super) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        let _context = self.handle.enter();
        pollster::block_on(tokio::task::coop::unconstrained(work))
    }

    /// Asks one node, once. The error names it.
    pub(super) async fn ask<C: Call>(
        &self,
        node: &Address,
        call: &C,
        patience: Duration,
    ) -> Result<C::Reply> {
        let (kind, why) = match timeout(patience, self.peers.call(node, call)).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(Miss::Refused(error))) => (error.kind(), error.to_string()),
            Ok(Err(miss)) => (ErrorKind::Unavailable, miss.to_string()),
            Err(_) => (ErrorKind::Unavailable, format!("no answer in {patience:?}")),
        };
        Err(kind.because(format_args!("node {node}: {why}")))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
