//! Reading an object in several calls without getting a mix of two versions.

use std::sync::Arc;

use bluestore_sync::Mutex;
use bytes::Bytes;

use super::{ReadReply, ReadRequest, Readable, Writable};
use crate::handle::Handle;
use crate::{Error, ErrorKind, Result, Version};

impl dyn Writable + '_ {
    /// A snapshot of the collection. A cluster has none, and gives a view in which successive reads
    /// of one object fail with [`ChangedWhileRead`](ErrorKind::ChangedWhileRead) once it has changed.
    pub fn stable_view(&self, collection: &str) -> Result<Box<dyn Readable + '_>> {
        or_version_checked(self.snapshot(Some(collection)), Handle::Borrowed(self))
    }
}

impl dyn Writable {
    /// Like `stable_view`, for one that must not borrow the store.
    pub fn stable_view_owned(self: Arc<Self>, collection: &str) -> Result<Box<dyn Readable>> {
        or_version_checked(self.clone().snapshot_owned(Some(collection)), Handle::Shared(self))
    }
}

fn or_version_checked<'a>(
    snapshot: Result<Box<dyn Readable + 'a>>,
    store: Handle<'a, dyn Writable + 'a>,
) -> Result<Box<dyn Readable + 'a>> {
    match snapshot {
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported(_)) => {
            Ok(Box::new(VersionChecked { store, last_read: Mutex::new(None) }))
        }
        snapshot => snapshot,
    }
}

#[derive(Debug)]
struct VersionChecked<'a> {
    store: Handle<'a, dyn Writable + 'a>,
    /// The object that is being read, and its version from before that began.
    last_read: Mutex<Option<((String, Bytes), Version)>>,
}

impl Readable for VersionChecked<'_> {
    fn answer(&self, request: ReadRequest) -> Result<ReadReply> {
        let store = &*self.store;
        let ReadRequest::Object { collection, name, .. } = &request else {
            return store.answer(request);
        };
        let object = (collection.clone(), name.clone());
        let known = self.last_read.lock().clone().filter(|(last, _)| *last == object);
        let before = known.map_or_else(|| store.version(collection, name), |(_, it)| Ok(it))?;
        *self.last_read.lock() = Some((object, before));
        let reply = store.answer(request.clone())?;
        if store.version(collection, name)? != before {
            let changed = Error::from(ErrorKind::ChangedWhileRead);
            return Err(changed.in_collection(collection).on_object(name));
        }
        Ok(reply)
    }
}
