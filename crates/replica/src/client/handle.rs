//! The client itself: connecting, and sending one call to a group's leader.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use bluestore::{ReadReply, UploadId, Version};
use futures_util::FutureExt;
use futures_util::future::maybe_done;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::admin::first_member;
use super::cluster_address::ClusterAddress;
use super::quorums::{Quorums, confirm};
use super::router::{Attempts, Link, PATIENCE, Router};
use super::sessions::Sessions;
use crate::error::{ErrorKind, Result};
use crate::model::{Change, Charter, GroupId, GroupRead, Outcome, Shape, limits};
use crate::wire::Call;
use crate::wire::calls::{Commit, Position, Read};

/// A connection to a cluster, with the calls of a [`bluestore::Writable`]. Share it between threads.
///
/// Every call is *linearizable*: it takes effect at one moment between its start and its end, so a
/// read sees every commit that ended before it began. Calls block, and outlast the loss of a leader.
#[derive(Debug)]
pub struct Client {
    pub(super) link: Link,
    pub(super) charter: Charter,
    pub(super) router: Router,
    sessions: Sessions,
    quorums: Quorums,
    /// The collection of each unfinished upload.
    pub(super) uploads: Mutex<HashMap<UploadId, String>>,
    pub(super) timeout: Duration,
    is_read_only: bool,
}

impl Client {
    /// Finds the cluster through the first of its nodes that answers.
    pub fn connect(cluster: &ClusterAddress) -> Result<Self> {
        let link = Link::new(cluster)?;
        let (charter, mut routes) = link.wait(first_member(&link.peers, &cluster.nodes))?;
        link.peers.set_cluster(Some(charter.id));
        routes.nodes.extend(cluster.nodes.iter().cloned());
        let router = Router::new(routes);
        Ok(Self {
            link,
            charter,
            router,
            sessions: Sessions::default(),
            quorums: Quorums::default(),
            uploads: Mutex::default(),
            timeout: Duration::from_secs(30),
            is_read_only: false,
        })
    }

    /// Sets how long a call may look for a leader that answers. The default is 30 seconds. A
    /// large commit that is on its way to one gets 10 seconds more for each MB.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets whether commits and uploads are refused.
    #[must_use]
    pub fn read_only(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    /// How the cluster spreads its data.
    pub fn shape(&self) -> Shape {
        self.charter.shape
    }

    /// For a call that does no harm if it is made twice.
    pub(super) fn ask_leader<C: Call>(&self, group: GroupId, call: &C) -> Result<C::Reply> {
        self.send(group, call, &mut Attempts::new(self.timeout))
    }

    fn send<C: Call>(&self, group: GroupId, call: &C, attempts: &mut Attempts) -> Result<C::Reply> {
        self.link.wait(self.router.ask(&self.link.peers, (group, call), attempts))
    }

    pub(super) fn read_group(&self, group: GroupId, request: GroupRead) -> Result<ReadReply> {
        let mut attempts = Attempts::new(self.timeout);
        loop {
            let attempt = self.try_to_read(group, request.clone(), &mut attempts);
            if let Some(reply) = self.link.wait(attempt)? {
                return reply;
            }
        }
    }

    /// `None` if the node that has answered turns out to lead no more.
    async fn try_to_read(
        &self,
        group: GroupId,
        request: GroupRead,
        attempts: &mut Attempts,
    ) -> Result<Option<Result<ReadReply>>> {
        let (peers, quorum) = (&self.link.peers, self.quorums.of(group));
        let call = Read { group, request, tenure: quorum.as_ref().map(|it| it.tenure) };
        let mut confirmation = pin!(maybe_done(confirm(peers, group, quorum.as_deref())));
        // This sends its calls. Their answers mostly come first, and need not wake the caller.
        confirmation.as_mut().now_or_never();
        let (reply, new) = self.router.ask(peers, (group, &call), attempts).await?;
        if let Some(new) = new {
            self.quorums.note(group, new);
            return Ok(Some(reply));
        }
        drop(timeout(PATIENCE, confirmation.as_mut()).await);
        if confirmation.take_output() == Some(true) {
            return Ok(Some(reply));
        }
        self.quorums.note_failure(group);
        let leader =
            self.router.ask(peers, (group, &Position { group }), attempts).await?.leader_id;
        Ok(call.tenure.is_some_and(|it| it.leader == leader).then_some(reply))
    }

    /// Has the group apply `change` at most once. Returns the version that it gave, if that is known.
    pub(super) fn change(&self, group: GroupId, change: Change) -> Result<Option<Version>> {
        if self.is_read_only {
            return Err(
                ErrorKind::Invalid.because("this client is read-only, and refuses all changes")
            );
        }
        limits::check(&change.request)?;
        let after = match self.sessions.position(group) {
            Some(index) => index,
            None => self.ask_leader(group, &Position { group })?.index,
        };
        let mut call = Commit { group, ticket: self.sessions.take(after), change };
        let outcome = self.send_until_decided(&mut call);
        self.sessions.give_back(call.ticket);
        outcome
    }

    fn send_until_decided(&self, call: &mut Commit) -> Result<Option<Version>> {
        let unknown = |why: &dyn std::fmt::Display| {
            ErrorKind::OutcomeUnknown
                .because(format_args!("the commit may or may not have been made: {why}"))
        };
        let mut attempts = Attempts::new(self.timeout);
        loop {
            let (index, outcome) = match self.send(call.group, call, &mut attempts) {
                Err(error) if attempts.in_doubt => return Err(unknown(&error)),
                reply => reply?,
            };
            self.sessions.note_position(call.group, index);
            match outcome {
                Outcome::Decided(result) => {
                    // If it was sent before, an earlier entry may be the one that was applied.
                    let version = (!attempts.in_doubt).then(|| Version::from_caller(index));
                    return result.map(|()| version);
                }
                Outcome::AskAgain => attempts.in_doubt = true,
                Outcome::Forgotten if attempts.in_doubt => {
                    return Err(unknown(&"too many other clients have committed meanwhile"));
                }
                // It has never been applied, so it may start afresh.
                Outcome::Forgotten => call.ticket.after = index,
            }
        }
    }
}
