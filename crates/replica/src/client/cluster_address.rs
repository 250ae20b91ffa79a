//! How a client names a cluster.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::error::{Error, ErrorKind, Result};
use crate::model::{Address, ClusterName};

/// A cluster's name, and some of its nodes: `cluster://NAME@ADDRESS[,ADDRESS...][?tls=FOLDER]`.
///
/// One node that answers is enough to find the others.
///
/// ```
/// # use bluestore_replica::ClusterAddress;
/// let address: ClusterAddress = "cluster://demo@7401,disk2:7400?tls=/etc/tls".parse()?;
/// assert_eq!(address.nodes.len(), 2);
/// assert_eq!(address.to_string(), "cluster://demo@127.0.0.1:7401,disk2:7400?tls=/etc/tls");
/// # Ok::<(), bluestore_replica::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterAddress {
    /// The name in its nodes' [`Config`](crate::Config).
    pub name: ClusterName,
    /// The nodes to ask first.
    pub nodes: Vec<Address>,
    /// The client's folder for [`Tls`](crate::Tls).
    pub tls: Option<PathBuf>,
}

impl ClusterAddress {
    /// What the text of one starts with.
    pub const SCHEME: &str = "cluster://";

    /// One without TLS, for nodes that this user runs on this machine.
    pub fn new(name: ClusterName, nodes: impl IntoIterator<Item = impl Into<Address>>) -> Self {
        Self { name, nodes: nodes.into_iter().map(Into::into).collect(), tls: None }
    }
}

impl FromStr for ClusterAddress {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || {
            let form = "cluster://NAME@HOST:PORT[,HOST:PORT...][?tls=FOLDER]";
            ErrorKind::BadConfig
                .because(format_args!("{text:?} is not a cluster's address: expected {form}"))
        };
        let parts = text.strip_prefix(Self::SCHEME).and_then(|rest| rest.split_once('@'));
        let (name, rest) = parts.ok_or_else(malformed)?;
        let (nodes, tls) = match rest.split_once('?') {
            Some((nodes, query)) => {
                let folder = query.strip_prefix("tls=").filter(|folder| !folder.is_empty());
                (nodes, Some(folder.ok_or_else(malformed)?.into()))
            }
            None => (rest, None),
        };
        let nodes = nodes.split(',').map(str::parse).collect::<Result<_>>()?;
        Ok(Self { name: name.parse()?, nodes, tls })
    }
}

impl fmt::Display for ClusterAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> = self.nodes.iter().map(Address::to_string).collect();
        write!(f, "{}{}@{}", Self::SCHEME, self.name, nodes.join(","))?;
        self.tls.iter().try_for_each(|folder| write!(f, "?tls={}", folder.display()))
    }
}
