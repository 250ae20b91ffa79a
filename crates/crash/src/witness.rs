//! Snapshots and versions: what the store says of its past, held against what the model was then.

use std::collections::VecDeque;
use std::sync::Arc;

use bluestore::{Condition, ErrorKind, Expiry, Snapshot, Store, Transaction, Version};

use crate::failure::agree;
use crate::model::{Collection, Object, difference, load_collection};
use crate::probe::answer;
use crate::watchdog::Log;
use crate::{Model, Name, Violation};

const MOST_SNAPSHOTS: usize = 3;

pub(crate) struct Witness<'a> {
    store: &'a Store,
    log: &'a Log,
    snapshots: VecDeque<(Snapshot<'a>, Collection)>,
    version: Option<(Name, Name, Version, Option<Arc<Object>>)>,
}

/// `None` if the snapshot that was read has given its space to a writer.
pub(crate) fn unless_expired<T>(
    read: Result<T, impl Into<Violation>>,
) -> Result<Option<T>, Violation> {
    match read.map_err(Into::into) {
        Err(Violation::Error(error))
            if matches!(error.kind(), ErrorKind::SnapshotExpired(Expiry::Space)) =>
        {
            Ok(None)
        }
        read => read.map(Some),
    }
}

impl<'a> Witness<'a> {
    pub(crate) fn new(store: &'a Store, log: &'a Log) -> Self {
        Self { store, log, snapshots: VecDeque::new(), version: None }
    }

    pub(crate) fn snapshot(&mut self, model: &Model, name: Name) -> Result<(), Violation> {
        match (answer(self.store.snapshot(name))?, model.collection(name)) {
            (Ok(snapshot), Ok(state)) => self.snapshots.push_back((snapshot, state.clone())),
            (taken, state) => agree("a snapshot's error", taken.err(), state.err())?,
        }
        // Not the oldest, which must inherit the space that this one keeps.
        let is_due = self.snapshots.len() > MOST_SNAPSHOTS;
        if is_due { self.end(1) } else { Ok(()) }
    }

    pub(crate) fn end_snapshot(&mut self) -> Result<(), Violation> {
        self.end(0)
    }

    pub(crate) fn end_snapshots(&mut self) -> Result<(), Violation> {
        (0..self.snapshots.len()).rev().try_for_each(|place| self.end(place))
    }

    fn end(&mut self, place: usize) -> Result<(), Violation> {
        let Some((snapshot, expected)) = self.snapshots.remove(place) else { return Ok(()) };
        // The devices are so small that writers often need a snapshot's space.
        let Some(found) = unless_expired(load_collection(&snapshot))? else { return Ok(()) };
        self.log.count("snapshots", 1);
        let how = (found != expected).then(|| difference(Some(&found), Some(&expected)));
        agree("how a snapshot differs", how, None)
    }

    /// A version may end for little reason, but must not outlast a change.
    pub(crate) fn version(
        &mut self,
        model: &Model,
        collection: Name,
        name: Name,
    ) -> Result<(), Violation> {
        if let Some((collection, name, version, then)) = self.version.take() {
            let mut check = Transaction::new();
            check.require(name, Condition::Unchanged(version));
            let has_held = answer(self.store.submit(collection, &check))?.is_ok();
            self.log.count(if has_held { "versions_held" } else { "versions_ended" }, 1);
            let has_changed = then.as_ref() != model.object(collection, name).ok();
            agree("whether a version outlasted a change", has_held && has_changed, false)?;
        }
        let (taken, now) = (self.store.version(collection, name), model.object(collection, name));
        self.version = answer(taken)?.ok().map(|it| (collection, name, it, now.ok().cloned()));
        Ok(())
    }
}
