//! Reading an object in several calls without getting a mix of two versions.

use std::fmt::Debug;
use std::ops::Deref;

use bluestore::{Bytes, Error, ErrorKind, ReadReply, ReadRequest, Readable, Result, Version};
use parking_lot::Mutex;

use super::handle::Client;

#[derive(Debug)]
pub(super) struct VersionChecked<S> {
    pub(super) store: S,
    /// The object that is being read, and its version from before that began.
    pub(super) last_read: Mutex<Option<((String, Bytes), Version)>>,
}

impl<S: Deref<Target = Client> + Debug + Send + Sync> Readable for VersionChecked<S> {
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
            let why = format!("{collection}/{}: {changed}", bluestore::Escaped::new(name));
            return Err(changed.with_message(why));
        }
        Ok(reply)
    }
}
