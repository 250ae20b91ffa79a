//! Makes a state the same as a peer's, in place.
//!
//! The state is marked as [torn](super::integrity) before its first object changes, and only once a
//! peer has offered one that is at least as new, and fits. After a crash, the next refill goes on
//! from what is there.

use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bluestore::Bytes;
use futures_util::{Stream, StreamExt};

use super::current::State;
use super::integrity::Ending;
use super::rebuild::RebuildError;
use crate::blocking::blocking;
use crate::group_peers::GroupPeers;
use crate::model::limits::encoded_size;
use crate::model::raft::{LeaderId, LogId, SnapshotMeta};
use crate::model::{BLOCK, Basis, Part, Room, SnapshotId, Use, Window};
use crate::pacer::Pacer;
use crate::wire::CallError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum RefillError {
    /// Another try may do better.
    #[error(transparent)]
    Interrupted(#[from] CallError),
    #[error("the store has no room for its state")]
    TooLarge,
    #[error("the store has run out of room for its state")]
    RanOutOfRoom,
    #[error(transparent)]
    Failed(#[from] io::Error),
}

/// Entries are applied again when this is dropped, unless the state is torn.
struct Pause<'a>(&'a State);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.resume();
    }
}

/// Fills the state from a peer that has `at_least`, and has followed no leader after `under`. Only
/// one may run at a time.
pub(crate) async fn refill(
    state: &Arc<State>,
    peers: &GroupPeers,
    pacer: &Pacer,
    at_least: Option<LogId>,
    under: Option<LeaderId>,
) -> Result<SnapshotMeta, RefillError> {
    let (same, _pause) = (state.clone(), Pause(state));
    let at_least = at_least.max(blocking(move || same.pause()).await);
    let attempt = |peer| async move {
        let basis = state.basis();
        let parts = peers.state(&peer, basis, at_least, under).await?;
        let fetch = |snapshot, object, ranges| peers.blocks(&peer, snapshot, object, ranges);
        match receive(state, basis, parts, fetch, pacer).await {
            Err(RefillError::Interrupted(reason)) => Err(reason),
            outcome => Ok(outcome),
        }
    };
    peers.first(attempt).await?
}

/// `fetch` gets ranges of an object from the sender's snapshot.
pub(super) async fn receive<F: Future<Output = Result<Vec<Window>, CallError>>>(
    state: &Arc<State>,
    basis: Basis,
    parts: impl Stream<Item = Result<Part, CallError>>,
    fetch: impl Fn(SnapshotId, Bytes, Vec<Range<u64>>) -> F,
    pacer: &Pacer,
) -> Result<SnapshotMeta, RefillError> {
    let (mut parts, receiver) = (pin!(parts), Receiver { state, basis });
    let cut_short = || CallError::lost("it was cut short");
    let Part::Start { snapshot, meta, allocated } = parts.next().await.ok_or_else(cut_short)??
    else {
        return Err(cut_short().into());
    };
    receiver.start(allocated).await?;
    let mut first = Vec::new();
    loop {
        let part = parts.next().await.ok_or_else(cut_short)??;
        pacer.pay(encoded_size(&part)).await;
        match part {
            Part::Start { .. } => return Err(cut_short().into()),
            Part::Names { names, is_last } => {
                let next =
                    names.last().map_or_else(Vec::new, |(last, _)| [last, &b"\0"[..]].concat());
                let first = std::mem::replace(&mut first, next);
                receiver.run(move |state| state.keep_only(&first, names, is_last)).await?;
                // It is empty now, and whatever comes next is worth keeping.
                if basis == Basis::Nothing {
                    receiver.run(|state| Ok(state.tear(Basis::Unverified)?)).await?;
                }
            }
            Part::Change(change) => receiver.run(move |state| state.rebuild(&change)).await?,
            Part::Compare(all) => {
                // Reading them loads both disks, whether or not they are sent.
                pacer.pay(all.blocks.len() as u64 * BLOCK).await;
                let compare = move |state: &State| Ok((state.compare(snapshot, &all)?, all));
                let (compared, all) = receiver.run(compare).await?;
                let fetched = match compared.wanted.clone() {
                    none if none.is_empty() => Vec::new(),
                    wanted => fetch(snapshot, all.object.clone(), wanted).await?,
                };
                receiver.run(move |state| state.merge(all, compared, fetched)).await?;
            }
            Part::End(change) => {
                let ending = Ending { meta: meta.clone(), change };
                return receiver.run(|state| Ok(state.end_refill(ending)?)).await.map(|()| meta);
            }
        }
    }
}

struct Receiver<'a> {
    state: &'a Arc<State>,
    basis: Basis,
}

impl Receiver<'_> {
    async fn start(&self, needed: u64) -> Result<(), RefillError> {
        let (state, basis) = (self.state.clone(), self.basis);
        let start = move || {
            let own = state.store().usage(state.view().state)?.allocated;
            let room = Room::of(state.store())?;
            let fits = needed < Room { free: room.free + own, ..room }.left_for(Use::Copy);
            state.status().send_modify(|status| status.refill_size = if fits { needed } else { 0 });
            if fits { state.tear(basis) } else { Ok(()) }.map(|()| fits)
        };
        blocking(start).await.map_err(io::Error::from)?.then_some(()).ok_or(RefillError::TooLarge)
    }

    /// After a failure, the next refill relies on less.
    async fn run<T: Send + 'static>(
        &self,
        step: impl FnOnce(&State) -> Result<T, RebuildError> + Send + 'static,
    ) -> Result<T, RefillError> {
        let (state, basis) = (self.state.clone(), self.basis);
        if state.is_closed() {
            return Err(CallError::lost("the replica is stopping").into());
        }
        blocking(move || {
            let (basis, error) = match step(&state) {
                Ok(done) => return Ok(done),
                Err(RebuildError::Failed(error)) if basis == Basis::Nothing => {
                    return Err(io::Error::from(error).into());
                }
                Err(RebuildError::Failed(error)) => (Basis::Nothing, CallError::lost(error).into()),
                Err(RebuildError::Differs) => (
                    Basis::Unverified,
                    CallError::lost("its own objects are not as it thought").into(),
                ),
                Err(RebuildError::NoRoom) => (Basis::Nothing, RefillError::RanOutOfRoom),
            };
            state.tear(basis).map_err(io::Error::from)?;
            if matches!(error, RefillError::RanOutOfRoom) {
                // The node's other groups need the space. A failure here shows in the next refill.
                drop(state.keep_only(b"", Vec::new(), true));
                state.status().send_modify(|status| status.refill_size = 0);
            }
            Err(error)
        })
        .await
    }
}
