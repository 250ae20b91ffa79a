//! A multipart upload whose parts come in any order, and which outlasts a restart.
//!
//! It and each part are objects whose names start with a zero byte, as no path does. Completing it
//! clones the parts into one object, which copies nothing while their sizes are multiples of 64 KiB.

use std::time::Duration;

use bluestore::{Bytes, Condition, ErrorKind, Query, RemoteCause, Transaction, Writable};
use chrono::Utc;
use object_store::PutResult;
use object_store::path::Path;

use crate::metadata::{TAG, new_tag, put_result, time_of};

/// The most that one transaction may have to copy.
const CHUNK: u64 = 16 << 20;

/// The name of the object that stands for the upload, and has its attributes. Its tag says when
/// it was last used, unless that was when its id was made.
pub(crate) struct Parts(String);

impl Parts {
    pub(crate) fn new(path: &Path, id: &str) -> Self {
        Self(format!("\0{path}\0{id}\0"))
    }

    fn part(&self, id: &str) -> String {
        format!("{}part-{id}", self.0)
    }

    pub(crate) fn creation(&self, attributes: Vec<(String, Bytes)>) -> Transaction {
        let mut creation = Transaction::new();
        creation.create(&self.0);
        attributes.into_iter().for_each(|(key, value)| _ = creation.attr_set(&self.0, key, value));
        creation
    }

    pub(crate) fn addition(&self, id: &str, data: Bytes) -> Transaction {
        let (mut addition, part) = (self.renewal(), self.part(id));
        addition.touch(&part).truncate(&part, 0).write(&part, 0, data);
        addition
    }

    /// Fails if there is no such upload, and otherwise puts off its timeout.
    fn renewal(&self) -> Transaction {
        let mut renewal = Transaction::new();
        renewal.attr_set(&self.0, TAG, new_tag());
        renewal
    }

    pub(crate) fn complete(
        &self,
        (store, collection): (&dyn Writable, &str),
        path: &Path,
        ids: impl Iterator<Item = String>,
    ) -> bluestore::Result<PutResult> {
        drop(store.submit(collection, &self.renewal())?);
        let mut upload = store.upload(collection, path.as_ref())?;
        for entry in Query::all().items(|query| store.attr_list(collection, &self.0, query)) {
            entry.and_then(|(key, value)| upload.attr_set(key, value))?;
        }
        for part in ids.map(|id| self.part(&id)) {
            let size = store.stat(collection, &part)?.size;
            for offset in (0..size).step_by(CHUNK as usize) {
                let len = CHUNK.min(size - offset);
                upload.append_clone(collection, &part, offset, len).or_else(|error| match error
                    .kind()
                {
                    // A cluster shares nothing with an upload.
                    ErrorKind::Remote { cause: RemoteCause::Invalid, .. } => {
                        upload.append(store.read(collection, &part, offset, len)?)
                    }
                    _ => Err(error),
                })?;
            }
        }
        let tag = new_tag();
        upload.attr_set(TAG, tag.clone())?;
        let commit = upload.finish()?;
        commit.wait()?;
        self.remove(store, collection).map(|()| put_result(commit.version(), &tag))
    }

    pub(crate) fn remove(&self, store: &dyn Writable, collection: &str) -> bluestore::Result<()> {
        // First, since no part can be added after that.
        drop(store.submit(collection, Transaction::new().touch(&self.0).remove(&self.0))?);
        self.remove_parts(store, collection)
    }

    fn remove_parts(&self, store: &dyn Writable, collection: &str) -> bluestore::Result<()> {
        let parts = Query::all().starting_at(self.part("")).before(format!("{}part.", self.0));
        for name in parts.items(|query| store.list(collection, query)) {
            // Another call may be removing them too.
            let name = name?;
            drop(store.submit(collection, Transaction::new().touch(&name).remove(&name))?);
        }
        store.sync(collection)
    }

    /// The upload that an object belongs to.
    fn of(name: &[u8]) -> Option<Self> {
        let mut fields = str::from_utf8(name).ok()?.strip_prefix('\0')?.splitn(3, '\0');
        let (path, id, rest) = (fields.next()?, fields.next()?, fields.next()?);
        let is_ours =
            time_of(id.as_bytes()).is_some() && (rest.is_empty() || rest.starts_with("part-"));
        is_ours.then(|| Self(format!("\0{path}\0{id}\0")))
    }

    /// Ends the upload unless it is used within `timeout`, and says whether it has ended.
    fn time_out(
        &self,
        store: &dyn Writable,
        collection: &str,
        timeout: Duration,
    ) -> bluestore::Result<bool> {
        let tag = match store.attr_get(collection, &self.0, TAG) {
            // A crash has come between the two steps of a removal.
            Err(error) if matches!(error.kind(), ErrorKind::NoSuchObject) => return Ok(true),
            tag => tag?,
        };
        let id = self.0.split('\0').nth(2).unwrap_or_default();
        let used = time_of(tag.as_deref().unwrap_or(id.as_bytes())).unwrap_or_default();
        if !(Utc::now() - used).to_std().is_ok_and(|idle| idle >= timeout) {
            return Ok(false);
        }
        let mut removal = Transaction::new();
        removal.require(&self.0, Condition::attribute(TAG, tag)).remove(&self.0);
        match store.submit(collection, &removal).as_ref().map_err(|it| (it, it.kind())) {
            Ok(_) => Ok(true),
            Err((_, ErrorKind::ConditionFailed(_) | ErrorKind::NoSuchObject)) => Ok(false),
            Err((error, _)) => Err(error.clone()),
        }
    }
}

/// Removes the uploads that have not been used for `timeout`, and parts that have no upload.
pub(crate) fn remove_abandoned(
    store: &dyn Writable,
    collection: &str,
    timeout: Duration,
) -> bluestore::Result<()> {
    let hidden = Query::all().starting_at("\0").before("\x01");
    let mut last = None;
    for name in hidden.items(|query| store.list(collection, query)) {
        if let Some(upload) = Parts::of(&name?).filter(|upload| last.as_ref() != Some(&upload.0)) {
            if upload.time_out(store, collection, timeout)? {
                upload.remove_parts(store, collection)?;
            }
            last = Some(upload.0);
        }
    }
    Ok(())
}
