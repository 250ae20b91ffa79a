//! A multipart upload whose parts come in any order, and which outlasts a restart.
//!
//! It and each part are objects whose names start with a zero byte, as no path does. Completing it
//! clones the parts into one object, which copies nothing while their sizes are multiples of 64 KiB.

use bluestore::{Bytes, Condition, Query, Store, Transaction};
use object_store::PutResult;
use object_store::path::Path;

use crate::metadata::{TAG, new_tag, put_result};

/// The most that one transaction may have to copy.
const CHUNK: u64 = 16 << 20;

/// The name of the object that stands for the upload, and has its attributes.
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
        let (mut addition, part) = (Transaction::new(), self.part(id));
        addition
            .require(&self.0, Condition::Exists)
            .touch(&part)
            .truncate(&part, 0)
            .write(&part, 0, data);
        addition
    }

    pub(crate) fn complete(
        &self,
        (store, collection): (&Store, &str),
        path: &Path,
        ids: impl Iterator<Item = String>,
    ) -> bluestore::Result<PutResult> {
        let (mut upload, tag) = (store.upload(collection, path.as_ref())?, new_tag());
        for entry in Query::all().items(|query| store.attr_list(collection, &self.0, query)) {
            entry.and_then(|(key, value)| upload.attr_set(key, value))?;
        }
        for part in ids.map(|id| self.part(&id)) {
            let size = store.stat(collection, &part)?.size;
            for offset in (0..size).step_by(CHUNK as usize) {
                upload.append_clone(collection, &part, offset, CHUNK.min(size - offset))?;
            }
        }
        upload.attr_set(TAG, tag.clone())?;
        upload.finish()?.wait()?;
        self.remove(store, collection).map(|()| put_result(tag))
    }

    pub(crate) fn remove(&self, store: &Store, collection: &str) -> bluestore::Result<()> {
        // First, since no part can be added after that.
        drop(store.submit(collection, Transaction::new().touch(&self.0).remove(&self.0))?);
        let parts = Query::all().starting_at(self.part("")).before(format!("{}part.", self.0));
        let mut removal = Transaction::new();
        for name in parts.items(|query| store.list(collection, query)) {
            removal.remove(name?);
        }
        store.commit(collection, &removal)
    }
}
