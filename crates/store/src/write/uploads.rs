//! The uploads that are under way, and their hidden objects.

use std::collections::HashMap;
use std::fmt;

use bluestore_sync::Mutex;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::op::{Op, Place};
use super::operation::Operation;
use crate::format::keys::Id;
use crate::freeze::random_number;
use crate::{Error, ErrorKind, FreezeId, Result};

/// Names an upload. Whoever starts one draws it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UploadId(u64);

impl UploadId {
    pub(crate) fn random() -> Self {
        Self(random_number())
    }
}

impl From<u64> for UploadId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<UploadId> for u64 {
    fn from(id: UploadId) -> Self {
        id.0
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One of [`FinishUploads`](crate::WriteRequest::FinishUploads).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FinishedUpload {
    /// Which upload it is.
    pub upload: UploadId,
    /// The name that its object gets.
    pub name: Bytes,
    /// Its size.
    pub size: u64,
    /// See [`Upload::freeze`](crate::Upload::freeze).
    pub frozen: Option<FreezeId>,
    /// See [`Upload::assign_version`](crate::Upload::assign_version).
    pub version: Option<u64>,
}

/// The unfinished uploads, by the ids that their callers chose. No other hidden object can be
/// reached from outside.
#[derive(Default)]
pub(crate) struct Uploads(Mutex<HashMap<UploadId, Hidden>>);

#[derive(Clone)]
pub(crate) struct Hidden {
    pub(crate) collection: String,
    pub(crate) place: Place,
    /// For errors.
    pub(crate) name: Bytes,
    pub(crate) quota: Quota,
}

/// Whether its collection's quota can refuse an upload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Quota {
    Applies,
    Waived,
}

impl Uploads {
    pub(crate) fn insert(&self, upload: UploadId, hidden: Hidden) {
        self.0.lock().insert(upload, hidden);
    }

    pub(crate) fn remove(&self, upload: UploadId) -> Option<Hidden> {
        self.0.lock().remove(&upload)
    }

    pub(crate) fn get(&self, upload: UploadId) -> Result<Hidden> {
        let unknown = || Error::from(ErrorKind::NoSuchObject).during("upload");
        self.0.lock().get(&upload).cloned().ok_or_else(unknown)
    }
}

impl Hidden {
    pub(crate) fn id(&self) -> Id {
        self.place.hidden.expect("an upload's object is hidden")
    }

    /// Makes `operation` apply to this object, whatever it names.
    pub(crate) fn redirect(&self, mut operation: Operation) -> Op {
        // A clone keeps its source.
        let (nth, mut places) = (usize::from(operation.source().is_some()), [Place::default(); 2]);
        operation.names_mut()[nth].iter_mut().for_each(|name| name.clone_from(&self.name));
        places[nth] = self.place;
        // Only an object of another collection is worth a wait for both.
        if operation.source() == Some(&self.collection) {
            operation = operation.without_source();
        }
        Op::at(places, operation)
    }
}
