//! What the objects of a state's collection are called.
//!
//! A user's object is `COLLECTION/NAME`. A collection's name is not empty and has no slash, so that
//! is unambiguous, keeps the order of names, and leaves all names that start with a slash to us.

use bluestore::{Bytes, Limit, Page, Query, UploadId};

use crate::error::{ErrorKind, Result};
use crate::model::limits::at_most;

/// Its omap has the sessions.
pub(super) const STATE: &str = "/state";
/// Attributes of [`STATE`].
pub(super) const APPLIED: &str = "applied";
pub(super) const MEMBERSHIP: &str = "membership";
pub(super) const FORGOTTEN: &str = "forgotten";
pub(super) const HASH: &str = "hash";

pub(super) const HISTORY: &str = "/history";
/// Its attribute.
pub(super) const LEADERS: &str = "leaders";

/// Its omap's keys are the collections.
pub(super) const COLLECTIONS: &str = "/collections";

/// Its omap has the incarnation of each object that has one.
pub(super) const INCARNATIONS: &str = "/incarnations";

/// Listed like a collection's objects, the hidden objects of uploads are in this.
pub(super) const UPLOADS: &str = "/upload";

/// The attribute in which a state of an earlier release has each object's version.
pub(super) const OLD_VERSION: &[u8] = b"\xff\xffversion";

pub(super) fn check_collection(collection: &str) -> Result<()> {
    if collection.is_empty() || collection.contains('/') {
        return Err(ErrorKind::Invalid.because(bluestore::ErrorKind::BadCollectionName));
    }
    at_most(Limit::CollectionName.bytes(), collection.len() as u64, "bytes in a collection's name")
}

pub(super) fn object(collection: &str, name: &[u8]) -> Result<Bytes> {
    check_collection(collection)?;
    let stored = within(collection, name);
    at_most(Limit::ObjectName.bytes(), stored.len() as u64, "bytes in COLLECTION/NAME")?;
    Ok(stored)
}

pub(super) fn upload(id: UploadId) -> Bytes {
    within(UPLOADS, id.to_string().as_bytes())
}

pub(super) fn within(collection: &str, name: &[u8]) -> Bytes {
    [collection.as_bytes(), b"/", name].concat().into()
}

/// Lists one collection's objects, given a way to list those of all.
pub(super) fn list(
    collection: &str,
    query: &Query,
    list_all: impl FnOnce(&Query) -> bluestore::Result<Page<Vec<u8>>>,
) -> bluestore::Result<Page<Vec<u8>>> {
    let (first, end) = query.bounds();
    // '0' follows '/'.
    let end = end.map_or_else(|| format!("{collection}0").into(), |end| within(collection, end));
    let mut page = list_all(&query.clone().starting_at(within(collection, first)).before(end))?;
    let prefix = collection.len() + 1;
    page.items.iter_mut().for_each(|name| drop(name.drain(..prefix)));
    page.next = page.next.map(|next| query.clone().starting_at(&next.bounds().0[prefix..]));
    Ok(page)
}
