//! What the objects of a state's collection are called.
//!
//! A user's object is `COLLECTION/NAME`. A collection's name is not empty and has no slash, so that
//! is unambiguous, keeps the order of names, and leaves all names that start with a slash to us.

use bluestore::{Bytes, Limit, Page, Query, UploadId};

use crate::error::{ErrorKind, Result};
use crate::model::limits::at_most;
use crate::model::payload;

/// Its omap has the sessions.
pub(super) const STATE: &str = "/state";
/// Attributes of [`STATE`].
pub(super) const APPLIED: &str = "applied";
pub(super) const MEMBERSHIP: &str = "membership";
pub(super) const FORGOTTEN: &str = "forgotten";
pub(super) const HASH: &str = "hash";
pub(super) const SCRUB: &str = "scrub";
/// Only while the state is being refilled: what its objects are good for.
pub(super) const BASIS: &str = "basis";

pub(super) const HISTORY: &str = "/history";
/// Its attribute.
pub(super) const LEADERS: &str = "leaders";

/// Its omap's keys are the collections. A value is empty, or the collection's quota.
pub(super) const COLLECTIONS: &str = "/collections";

/// Its omap has the incarnation of each object that has one.
pub(super) const INCARNATIONS: &str = "/incarnations";

/// Listed like a collection's objects, the hidden objects of uploads are in this.
pub(super) const UPLOADS: &str = "/upload";

/// During a refill, the old data of the object that is being rebuilt.
pub(super) const OLD: &str = "/refill";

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

/// The uploads to a collection are listed like the objects of this one.
pub(super) fn uploads_to(collection: &str) -> String {
    format!("{UPLOADS}/{collection}")
}

/// An earlier release's have no collection.
pub(super) fn upload(collection: Option<&str>, id: UploadId) -> Bytes {
    within(&collection.map_or(UPLOADS.into(), uploads_to), id.to_string().as_bytes())
}

/// Whether the object holds the group's data, rather than the replica's account of its log.
pub(super) fn is_content(object: &[u8]) -> bool {
    object != STATE.as_bytes()
        && object != HISTORY.as_bytes()
        && !object.starts_with(payload::PREFIX.as_bytes())
}

/// Whether all replicas give the object the same version. Earlier releases gave our own tables none.
pub(super) fn has_common_version(object: &[u8]) -> bool {
    object != COLLECTIONS.as_bytes() && object != INCARNATIONS.as_bytes()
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
