//! From a user's change to a transaction on the state's collection.

use std::collections::HashSet;

use bluestore::{Bytes, Condition, Operation, Query, Transaction, Version, WriteRequest};

use super::names::{self, COLLECTIONS, OLD_VERSION};
use super::refusal::{ApplyError, no_such_collection, refusal};
use super::view::View;
use crate::error::{Error, ErrorKind, Result};
use crate::model::{Change, LogIndex, encode};

/// All replicas must come to the same outcome, whichever release applies an entry.
#[derive(Clone, Copy)]
pub(super) enum Rules<'a> {
    /// Those of a [`Command::Write`](crate::model::Command::Write). An upload belongs to no collection
    /// and clones nothing, and a clone weighs by its size.
    Earlier,
    /// The request is about this collection.
    Within(&'a str),
}

impl<'a> Rules<'a> {
    pub(super) fn of(change: &'a Change) -> Self {
        Self::Within(&change.collection)
    }

    fn collection(self) -> Option<&'a str> {
        match self {
            Self::Earlier => None,
            Self::Within(collection) => Some(collection),
        }
    }
}

/// `index` is that of the change's entry. The `known` collections exist, and are not looked up.
pub(super) fn translate(
    view: View<'_>,
    known: &HashSet<String>,
    rules: Rules<'_>,
    change: &WriteRequest,
    index: LogIndex,
) -> Result<Transaction, ApplyError> {
    let mut stored = Transaction::new();
    stored.assign_version(index);
    let home = rules.collection();
    home.map(names::check_collection).transpose()?;
    match change {
        WriteRequest::Commit { collection, .. }
        | WriteRequest::StartUpload { collection, .. }
        | WriteRequest::FinishUpload { collection, .. }
            if home.is_some_and(|home| home != collection) =>
        {
            return Err(not_taken("a change that names two collections").into());
        }
        WriteRequest::Commit { collection, transaction } => {
            let mut operations = transaction.operations().peekable();
            let is_first =
                |it: &_| matches!(it, Operation::CreateCollection | Operation::RemoveCollection);
            let (first, rest) = (operations.next_if(is_first), operations.collect::<Vec<_>>());
            if first.is_some() || !known.contains(collection) {
                change_collection(view, collection, first, rest.is_empty(), &mut stored)?;
            }
            Renamer { collection, upload: None }.add_all(rest, &mut stored)?;
        }
        WriteRequest::StartUpload { collection, upload, name } => {
            names::object(collection, name)?;
            view.require_collection(collection)?;
            stored.create(names::upload(home, *upload));
        }
        WriteRequest::Upload { upload, transaction } => {
            let hidden = names::upload(home, *upload);
            view.require_upload(&hidden)?;
            let renamer = Renamer { collection: home.unwrap_or_default(), upload: Some(hidden) };
            renamer.add_all(transaction.operations().collect(), &mut stored)?;
        }
        WriteRequest::FinishUpload { collection, upload, name, size } => {
            let (hidden, target) = (names::upload(home, *upload), names::object(collection, name)?);
            view.require_collection(collection).and_then(|()| view.require_upload(&hidden))?;
            // One that has been frozen has its size already.
            let is_frozen = view.store.stat(view.state, &hidden)?.frozen.is_some();
            stored.vacate(&target).rename(hidden, &target);
            if !is_frozen {
                stored.truncate(&target, *size);
            }
        }
        WriteRequest::AbandonUpload { upload } => {
            stored.touch(names::upload(home, *upload)).remove(names::upload(home, *upload));
        }
        _ => return Err(Error::needs_one_store().into()),
    }
    Ok(stored)
}

fn change_collection(
    view: View<'_>,
    collection: &str,
    operation: Option<Operation>,
    is_alone: bool,
    stored: &mut Transaction,
) -> Result<(), ApplyError> {
    let refuse = |kind, cause| Err(refusal(kind, collection, cause).into());
    match (operation, view.has_collection(collection)?) {
        (Some(Operation::CreateCollection), true) => {
            return refuse(ErrorKind::CollectionExists, "the collection exists");
        }
        (Some(Operation::CreateCollection), false) => {
            _ = stored.omap_set(COLLECTIONS, collection, "")
        }
        (_, false) => return Err(no_such_collection(collection).into()),
        (None, true) => {}
        (Some(_), true) if !is_alone => return Err(misplaced().into()),
        (Some(_), true) if !view.list(collection, &Query::all().limit(1))?.items.is_empty() => {
            return refuse(ErrorKind::CollectionNotEmpty, "the collection is not empty");
        }
        (Some(_), true) => {
            stored.omap_remove(COLLECTIONS, collection);
            // They could never be finished. Any more expire.
            let home = names::uploads_to(collection);
            let uploads = view.list(&home, &Query::all())?.items;
            uploads.iter().for_each(|id| _ = stored.remove(names::within(&home, id)));
        }
    }
    Ok(())
}

fn misplaced() -> Error {
    let rule = "in a cluster, create_collection must come first, and remove_collection alone";
    ErrorKind::Invalid.because(rule)
}

fn not_taken(what: &str) -> Error {
    ErrorKind::Invalid.because(format_args!("a cluster does not take {what}"))
}

struct Renamer<'a> {
    /// Empty for an earlier release's upload.
    collection: &'a str,
    /// The hidden object that all operations change, whatever they name.
    upload: Option<Bytes>,
}

impl Renamer<'_> {
    fn add_all(&self, operations: Vec<Operation>, stored: &mut Transaction) -> Result<()> {
        // A stale version is the reason for the refusal, whatever else is wrong.
        let (versions, others): (Vec<_>, Vec<_>) = operations.into_iter().partition(|operation| {
            matches!(operation, Operation::Require { condition: Condition::Unchanged(_), .. })
        });
        // Every collection follows its store already.
        let matters = |it: &_| !matches!(it, Operation::SetCompression { compression: None });
        for operation in versions.into_iter().chain(others).filter(matters) {
            if let (Operation::SetQuota { quota }, None) = (&operation, &self.upload) {
                stored.omap_set(
                    COLLECTIONS,
                    self.collection,
                    quota.map_or(vec![], |it| encode(&it)),
                );
                continue;
            }
            let mut operation = self.localise(operation)?;
            let keeps_source = !self.collection.is_empty()
                && matches!(
                    operation,
                    Operation::CloneObject { .. } | Operation::CloneRange { .. }
                );
            for (nth, name) in operation.names_mut().into_iter().flatten().enumerate() {
                *name = match &self.upload {
                    Some(hidden) if nth > 0 || !keeps_source => hidden.clone(),
                    _ => names::object(self.collection, name)?,
                };
            }
            stored.push(operation);
        }
        Ok(())
    }

    /// Puts what only a single store can check or do into other terms.
    fn localise(&self, operation: Operation) -> Result<Operation> {
        use Operation::*;
        Ok(match operation {
            _ if operation.source().is_some_and(|source| source != self.collection) => {
                return Err(not_taken("a rename or a clone between two collections"));
            }
            CreateCollection | RemoveCollection => return Err(misplaced()),
            SetCompression { .. } => return Err(not_taken("a collection's own compression")),
            SetQuota { .. } => return Err(not_taken("a quota as part of an upload")),
            // Each replica would draw another.
            Freeze { id: None, .. } => return Err(not_taken("a freeze without an id")),
            AssignVersion { .. } | TolerateDamage | MarkLost { .. } => {
                return Err(not_taken("this kind of operation"));
            }
            AttrSet { key, .. }
            | AttrRemove { key, .. }
            | Require { condition: Condition::Attribute { key, .. }, .. }
                if key == OLD_VERSION =>
            {
                return Err(not_taken("an attribute with the name that is reserved for versions"));
            }
            Require { name, condition: Condition::Unchanged(version) } => {
                let version = match version.assigned() {
                    // An earlier release's entries say this of a missing object.
                    Some(0) => Version::ABSENT,
                    None if version != Version::ABSENT => {
                        return Err(not_taken("a single store's version"));
                    }
                    _ => version,
                };
                Require { name, condition: Condition::Unchanged(version) }
            }
            operation => operation.without_source(),
        })
    }
}
