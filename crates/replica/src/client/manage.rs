//! Founding a cluster, and changing its nodes while it is in service.

use std::time::Duration;

use super::admin::{Admin, REPORT_TIMEOUT, ask};
use super::cluster_address::ClusterAddress;
use super::handle::Client;
use super::router::Link;
use super::status::Status;
use crate::error::{ErrorKind, Result};
use crate::model::{Address, GroupId, Shape};
use crate::wire::calls::{Found, Report};

const FOUNDING_TIMEOUT: Duration = Duration::from_secs(300);

/// A change that broke off can be made again. One that fails for some groups is still made for the
/// others, and the error names those that are left.
impl Client {
    /// Makes a cluster of the nodes in its address, which must be running and in no cluster yet.
    pub fn found(cluster: &ClusterAddress, shape: Shape) -> Result<Self> {
        shape.check()?;
        let link = Link::new(cluster)?;
        for node in &cluster.nodes {
            if link.wait(ask(&link.peers, node, &Report {}, REPORT_TIMEOUT))?.charter.is_some() {
                return Err(ErrorKind::Invalid.because(format_args!(
                    "node {node}: it is in a cluster already; add the others to that"
                )));
            }
        }
        if let Some(first) = cluster.nodes.first() {
            let call = Found { address: first.clone(), shape };
            link.wait(ask(&link.peers, first, &call, FOUNDING_TIMEOUT))?;
        }
        let client = Self::connect(cluster)?;
        cluster
            .nodes
            .iter()
            .try_for_each(|node| client.link.wait(client.admin().enrol(node)).map(drop))?;
        client.link.wait(client.admin().spread(None)).map(|()| client)
    }

    /// Adds a running node, and gives it its share of the groups. This returns once it has their data.
    ///
    /// If a node that had this address has lost its store, the new one replaces it.
    pub fn add_node(&self, node: &Address) -> Result<()> {
        self.link.wait(self.admin().add_node(node))
    }

    /// Moves a node's groups to the others, and takes it out of the cluster. It need not be running.
    /// If it is, its store is emptied, so one that has [diverged](super::ReplicaProblem::Diverged)
    /// must be stopped first.
    pub fn remove_node(&self, node: &Address) -> Result<()> {
        self.link.wait(self.admin().remove_node(node))
    }

    /// Moves one replica of a group, unless that has been done. The group has all of its replicas
    /// throughout.
    pub fn move_group(&self, group: GroupId, from: &Address, to: &Address) -> Result<()> {
        self.link.wait(self.admin().move_group(group, from, to))
    }

    /// Asks for a group to be led from this node, which must have a replica of it. That takes a moment.
    pub fn move_leader(&self, group: GroupId, to: &Address) -> Result<()> {
        self.link.wait(self.admin().move_leader(group, to))
    }

    /// Asks every node how it is.
    pub fn status(&self) -> Status {
        self.link.wait(self.admin().status())
    }

    fn admin(&self) -> Admin<'_> {
        let Self { link, router, charter, timeout, .. } = self;
        Admin { peers: &link.peers, router, charter, timeout: *timeout }
    }
}
