//! Listing in pages, so that no call holds a lock for long or much in memory.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::lookup::Lookup;
use crate::Result;
use crate::format::keys::Key;

/// An attribute or an omap entry: its key and its value.
pub type Entry = (Vec<u8>, Bytes);

/// A page ends once it holds this much, whatever its limit.
const PAGE_BYTES: usize = 4 << 20;

/// Which keys to list.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Query, Store, Transaction};
/// # let folder = tempfile::tempdir()?;
/// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
/// # let store = Store::mount(&folder, &Options::default())?;
/// store.commit("c", Transaction::new().create_collection().touch("a").touch("b").touch("c"))?;
///
/// let page = store.list("c", &Query::all().limit(2))?;
/// assert_eq!(page.items, [b"a", b"b"]);
/// assert_eq!(store.list("c", &page.next.unwrap())?.items, [b"c"]);
///
/// let names = Query::all().starting_at("b").items(|query| store.list("c", query));
/// assert_eq!(names.collect::<Result<Vec<_>, _>>()?, [b"b", b"c"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Query {
    first: Vec<u8>,
    end: Option<Vec<u8>>,
    limit: usize,
}

/// Some items in order, all as of one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page<T> {
    /// The items.
    pub items: Vec<T>,
    /// The query for the next page, if there is more.
    pub next: Option<Query>,
}

impl Query {
    /// Every key, in pages of 1,024 or of about 4 MiB.
    pub fn all() -> Self {
        Self { first: Vec::new(), end: None, limit: 1024 }
    }

    /// Only keys from this one on.
    #[must_use]
    pub fn starting_at(self, first: impl AsRef<[u8]>) -> Self {
        Self { first: first.as_ref().to_vec(), ..self }
    }

    /// Only keys before this one.
    #[must_use]
    pub fn before(self, end: impl AsRef<[u8]>) -> Self {
        Self { end: Some(end.as_ref().to_vec()), ..self }
    }

    /// At most this many items a page, and at least one.
    #[must_use]
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: limit.max(1), ..self }
    }

    /// The key that it starts at, and the key that it ends before.
    pub fn bounds(&self) -> (&[u8], Option<&[u8]>) {
        (&self.first, self.end.as_deref())
    }

    /// The items of all pages, each fetched by `list` when it is needed. An error is the last.
    pub fn items<T>(
        self,
        list: impl FnMut(&Self) -> Result<Page<T>>,
    ) -> impl Iterator<Item = Result<T>> {
        self.items_from(list)
    }

    /// Like [`items`](Self::items), from a source with errors of its own.
    pub fn items_from<T, E>(
        self,
        mut list: impl FnMut(&Self) -> Result<Page<T>, E>,
    ) -> impl Iterator<Item = Result<T, E>> {
        items_of_pages(self, move |query| list(&query).map(|page| (page.items, page.next)))
    }

    /// A page of the rows in `all`, whose keys are `all.start` and then the user's key.
    pub(crate) fn page<T>(
        &self,
        lookup: Lookup<'_>,
        all: Range<Key>,
        item: impl Fn(Entry) -> T,
    ) -> Result<Page<T>> {
        let stem = all.start;
        let key = |key: &[u8]| Key::new(stem.prefix, &[&stem.bytes, key]);
        let range = key(&self.first)..self.end.as_deref().map_or(all.end, key);
        // The row after the page tells whether there is another.
        let rows = lookup.scan_expecting(range, self.limit.saturating_add(1));
        let user_key = |key: Key| key.bytes.get(stem.bytes.len()..).unwrap_or_default().to_vec();
        self.fill(rows.map(|row| row.map(|(key, value)| (user_key(key), value))), item)
    }

    fn fill<T>(
        &self,
        rows: impl Iterator<Item = Result<Entry>>,
        item: impl Fn(Entry) -> T,
    ) -> Result<Page<T>> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for row in rows {
            let (key, value) = row?;
            if items.len() >= self.limit.max(1) || bytes >= PAGE_BYTES {
                return Ok(Page { items, next: Some(Self { first: key, ..self.clone() }) });
            }
            bytes += key.len() + value.len();
            items.push(item((key, value)));
        }
        Ok(Page { items, next: None })
    }
}

/// The items of all pages. `fetch` gives one page, and where the next starts. An error is the last.
pub(crate) fn items_of_pages<P, T, E>(
    first: P,
    mut fetch: impl FnMut(P) -> Result<(Vec<T>, Option<P>), E>,
) -> impl Iterator<Item = Result<T, E>> {
    let mut next = Some(first);
    let pages = std::iter::from_fn(move || {
        Some(match fetch(next.take()?) {
            Ok((items, following)) => {
                next = following;
                items.into_iter().map(Ok).collect()
            }
            Err(error) => vec![Err(error)],
        })
    });
    pages.flatten()
}
