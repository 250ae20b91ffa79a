//! What needs a node to be stopped in the middle of a call.

use std::net::Ipv4Addr;

use futures_util::future::join;
use openraft::EntryPayload;
use openraft::raft::AppendEntriesRequest;
use rstest::rstest;

use super::*;
use crate::model::raft::{Entry, LeaderId, LogId, Vote};
use crate::model::{Flag, GroupId, Shape};
use crate::tests::new_store;
use crate::wire::calls::Credentials;

fn new_host() -> Result<Arc<Host>> {
    let config = Config::new("test".parse()?);
    prepare(new_store(), config.clone(), config.for_raft()?)
}

#[rstest]
#[tokio::test(flavor = "multi_thread")]
async fn a_copy_does_not_replace_a_log_that_came_to_be_kept_meanwhile(
    #[values(false, true)] is_kept: bool,
) -> anyhow::Result<()> {
    let (sender, receiver) = (new_host()?, new_host()?);
    let listener = wire::bind((Ipv4Addr::LOCALHOST, 0).into(), None)?;
    sender.found(listener.address.into(), Shape { groups: 1, ..Shape::default() }).await?;
    let charter = sender.report()?.charter.unwrap();
    tokio::spawn(listener.serve(sender.clone()));
    receiver.host(charter, GroupId::ROSTER).await?;
    let (leader, replica) =
        (sender.of_group(GroupId::ROSTER)?, receiver.of_group(GroupId::ROSTER)?);

    // An entry that the leader lacks, and that is not too old for its history to tell.
    let [oldest, former] = [1, 2].map(|id| LeaderId { term: 1.into(), node_id: id.into() });
    let own = LogId::new(former, 0);
    let request = AppendEntriesRequest {
        vote: Vote::new_committed(former.term, former.node_id),
        prev_log_id: None,
        entries: vec![Entry { log_id: own, payload: EntryPayload::Blank }],
        leader_commit: None,
    };
    assert!(replica.raft.append_entries(request).await?.is_ok());
    let Credentials { mut history, lineages } = leader.eligibility.credentials();
    history.add(LogId::new(oldest, 0));

    let turn = replica.refilling.lock().await;
    let (vote, meta) = (leader.log.vote().unwrap(), leader.state.meta());
    let meanwhile = async {
        replica.node.rollbacks.set(replica.target.replica, Flag::KeepsLog, is_kept);
        drop(turn);
    };
    let fill = replica.fill(vote, meta, Credentials { history, lineages });
    assert_eq!(join(fill, meanwhile).await.0.is_err(), is_kept);
    assert_eq!(replica.eligibility.has_diverged(), is_kept);
    assert_eq!(replica.state.meta().last_log_id.is_none(), is_kept);
    Ok(())
}
