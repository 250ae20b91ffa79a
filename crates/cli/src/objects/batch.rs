//! Many small objects to one commit.

use anyhow::{Context, Result};
use bluestore::Transaction;

use crate::console::progress;
use crate::console::text::counted;
use crate::error::LostBatch;
use crate::files::chunks::MAX_CHUNK;
use crate::names::{Object, Selection};
use crate::service::client::Client;

const MAX_OBJECTS: usize = 1024;

/// Gathers changes to whole objects of one collection, and submits them when they are many.
pub(crate) struct Batch<'c, 'a> {
    client: &'c Client<'a>,
    collection: String,
    transaction: Transaction,
    objects: usize,
    bytes: u64,
}

impl<'c, 'a> Batch<'c, 'a> {
    pub(crate) fn new(client: &'c Client<'a>, collection: &str) -> Self {
        let collection = collection.to_owned();
        Self { client, collection, transaction: Transaction::new(), objects: 0, bytes: 0 }
    }

    /// Adds the operations on one object, which hold `bytes` of data. They commit together.
    pub(crate) fn add(&mut self, bytes: u64, change: impl FnOnce(&mut Transaction)) -> Result<()> {
        change(&mut self.transaction);
        self.objects += 1;
        self.bytes += bytes;
        if self.objects >= MAX_OBJECTS || self.bytes >= MAX_CHUNK {
            // `finish` waits for this too, as it comes later in the same collection.
            self.submit()?;
        }
        Ok(())
    }

    /// Makes everything submitted to the collection durable.
    pub(crate) fn finish(mut self) -> Result<()> {
        self.submit()?;
        self.client.commit(&self.collection, &Transaction::new())
    }

    /// Hands the store what has been gathered.
    pub(crate) fn submit(&mut self) -> Result<()> {
        let (objects, transaction) = (self.objects as u64, std::mem::take(&mut self.transaction));
        (self.objects, self.bytes) = (0, 0);
        if transaction.is_empty() {
            return Ok(());
        }
        let submitted = self.client.submit(&self.collection, &transaction);
        submitted.with_context(|| LostBatch(counted(objects, "small object")))
    }

    pub(crate) fn client(&self) -> &'c Client<'a> {
        self.client
    }

    pub(crate) fn collection(&self) -> &str {
        &self.collection
    }
}

/// Removes the selected objects, many to a transaction.
pub(crate) fn remove_all(client: &Client<'_>, selection: &Selection) -> Result<()> {
    let _progress = progress::spinner("removing");
    let (collection, mut objects) = (&selection.collection, client.objects(selection));
    let remove = |objects: &[Object]| {
        let mut removal = Transaction::new();
        objects.iter().for_each(|object| _ = removal.remove(&object.name));
        client.submit(collection, &removal)
    };
    loop {
        let next: Vec<_> = objects.by_ref().take(MAX_OBJECTS).collect::<Result<_>>()?;
        if next.is_empty() {
            return client.commit(collection, &Transaction::new());
        }
        // A full store may have room for only a few removals at a time.
        remove(&next).or_else(|_| next.chunks(1).try_for_each(remove))?;
    }
}

/// Frees a name, whether or not an object has it.
pub(crate) fn remove_if_present<'t>(
    transaction: &'t mut Transaction,
    name: &[u8],
) -> &'t mut Transaction {
    transaction.touch(name).remove(name)
}
