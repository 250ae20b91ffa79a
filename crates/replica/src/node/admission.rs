//! Keeps a change that may not fit out of the log. Once an entry is there, a replica that cannot
//! take it must stop.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bluestore::Operation;

use super::cost::Cost;
use super::replica::Replica;
use crate::blocking::blocking;
use crate::error::ErrorKind;
use crate::model::{Change, Room, Use, limits};
use crate::wire::Miss;

/// Space that is promised to a change, until this is dropped.
pub(super) struct Admitted<'a> {
    promised: &'a AtomicU64,
    bytes: u64,
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        self.promised.fetch_sub(self.bytes, SeqCst);
    }
}

impl Replica {
    pub(super) async fn admit(&self, change: &Change) -> Result<Admitted<'_>, Miss> {
        limits::check(change)?;
        let Cost { bytes, purpose } = Cost::of(change, self.weigh_clones(change).await?);
        let promised = self.node.promised.fetch_add(bytes, SeqCst);
        let admitted = Admitted { promised: &self.node.promised, bytes };
        let left = self.left_for(purpose)?.saturating_sub(promised);
        if bytes <= left {
            return Ok(admitted);
        }
        let why = format_args!(
            "the cluster is full: this may take {bytes} bytes, and {left} are left for it"
        );
        Err(ErrorKind::NoSpace.because(why).into())
    }

    async fn weigh_clones(&self, change: &Change) -> Result<u64, Miss> {
        let is_clone =
            |it| matches!(it, Operation::CloneObject { .. } | Operation::CloneObjectFrom { .. });
        if !change.transaction().is_some_and(|it| it.operations().any(is_clone)) {
            return Ok(0);
        }
        self.catch_up().await?;
        let (state, change) = (self.state.clone(), change.clone());
        Ok(blocking(move || state.weigh_clones(&change)).await)
    }

    /// What this store has left, and a majority of the group's too. A smaller or fuller one does not
    /// hold the others up, and stops when it is full.
    fn left_for(&self, purpose: Use) -> Result<u64, Miss> {
        let own = Room::of(self.node.directory.store()).map_err(|error| self.node.fail(error))?;
        let of_voter = |id| self.followers.room_of(id).unwrap_or(own).left_for(purpose);
        let mut all: Vec<_> =
            self.metrics(|it| it.membership_config.voter_ids().map(of_voter).collect());
        all.sort_unstable();
        let of_majority = all.get(all.len().saturating_sub(1) / 2).copied();
        Ok(own.left_for(purpose).min(of_majority.unwrap_or(u64::MAX)))
    }
}
