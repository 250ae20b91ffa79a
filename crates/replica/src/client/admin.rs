//! Whoever manages a cluster: a client, or a node that heals it. It gives the orders and keeps no
//! state, so a change that broke off can be made again.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::router::{Attempts, Router};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Address, Charter, GroupId, Routes};
use crate::wire::calls::{CallRoll, Locate, Roll};
use crate::wire::{Call, CallError, Peers};

/// How long a node may take to say how it is.
pub(super) const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub(crate) struct Admin<'a> {
    pub(crate) peers: &'a Peers,
    pub(crate) router: &'a Router,
    pub(crate) charter: &'a Charter,
    /// For one call.
    pub(crate) timeout: Duration,
}

impl Admin<'_> {
    pub(super) async fn ask_node<C: Call>(self, node: &Address, call: &C) -> Result<C::Reply> {
        ask(self.peers, node, call, self.timeout).await
    }

    /// For a call that does no harm if it is made twice.
    pub(crate) async fn ask_leader<C: Call>(self, group: GroupId, call: &C) -> Result<C::Reply> {
        self.router.ask(self.peers, (group, call), &mut Attempts::new(self.timeout)).await
    }

    pub(super) async fn roll(self, group: GroupId) -> Result<Roll> {
        self.ask_leader(group, &CallRoll { group }).await
    }
}

/// Asks one node, once. The error names it.
pub(super) async fn ask<C: Call>(
    peers: &Peers,
    node: &Address,
    call: &C,
    patience: Duration,
) -> Result<C::Reply> {
    let (kind, why) = match timeout(patience, peers.call(node, call)).await {
        Ok(Ok(reply)) => return Ok(reply),
        Ok(Err(CallError::Refused(error))) => (error.kind(), error.to_string()),
        Ok(Err(failure)) => (ErrorKind::Unavailable, failure.to_string()),
        Err(_) => (ErrorKind::Unavailable, format!("no answer in {patience:?}")),
    };
    Err(kind.because(format_args!("node {node}: {why}")))
}

/// What the first of these nodes to answer knows. If none is a member, the error has each one's reason.
pub(crate) async fn first_member(peers: &Peers, nodes: &[Address]) -> Result<(Charter, Routes)> {
    let (call, mut errors) = (Locate { nodes: nodes.to_vec() }, Vec::<Error>::new());
    let mut answers: FuturesUnordered<_> =
        nodes.iter().map(|node| ask(peers, node, &call, REPORT_TIMEOUT)).collect();
    while let Some(answer) = answers.next().await {
        match answer {
            Err(error) => errors.push(error),
            found => return found,
        }
    }
    let nobody = || ErrorKind::BadConfig.because("the cluster's address names no node");
    let all = joined(errors).ok_or_else(nobody)?;
    Err(all.kind().because(format_args!("cannot reach the cluster: {all}")))
}

/// One error for several. Its kind is the first that waiting would not cure.
pub(super) fn joined(errors: Vec<Error>) -> Option<Error> {
    let kind = errors.iter().map(Error::kind).min_by_key(|&it| it == ErrorKind::Unavailable)?;
    let mut reasons: Vec<_> = errors.iter().map(Error::to_string).collect();
    reasons.dedup();
    Some(kind.because(reasons.join("; ")))
}
