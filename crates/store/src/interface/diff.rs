//! All in which two objects differ.

use std::cmp::Ordering;
use std::iter;

use bytes::Bytes;

use super::Readable;
use crate::{ChangedRange, Entry, Query, Result, Store, Table};

/// One way in which an object differs from another, its *base*. Applied in order, they make the
/// object of the base.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    /// It has this other size.
    Size(u64),
    /// It has other data here, or data where the base has a hole, or the reverse.
    Range(ChangedRange),
    /// A key of one of its tables has this value, or none.
    Entry(Table, Vec<u8>, Option<Bytes>),
    /// Its omap has this header, or none.
    OmapHeader(Option<Bytes>),
}

impl Store {
    /// How `object` differs from `base`. Each is a collection and a name. An error is the last item.
    ///
    /// Between clones, finding the ranges costs by what has changed, not by their size. Other objects'
    /// blocks are compared by checksum, and read if that is the same. Attributes and omaps are read
    /// whole. If either object may change meanwhile, use the `diff` of a [snapshot](Self::snapshot_all).
    ///
    /// ```
    /// # use bluestore::{Difference, MkfsOptions, Options, Store, Transaction};
    /// # let folder = tempfile::tempdir()?;
    /// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
    /// # let store = Store::mount(&folder, &Options::default())?;
    /// let mut txn = Transaction::new();
    /// txn.create_collection().write("new", 0, vec![1; 1 << 20]).clone_object("new", "old");
    /// store.commit("c", txn.write("new", 5000, "changed"))?;
    ///
    /// let found = store.diff(("c", b"old"), ("c", b"new")).collect::<Result<Vec<_>, _>>()?;
    /// assert!(matches!(&found[..], [Difference::Range(it)] if it.range == (4096..8192)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff<'a>(
        &'a self,
        base: (&'a str, &'a [u8]),
        object: (&'a str, &'a [u8]),
    ) -> impl Iterator<Item = Result<Difference>> + 'a {
        <dyn Readable>::diff(self, base, object)
    }
}

impl dyn Readable + '_ {
    /// See [`Store::diff`].
    pub fn diff<'a>(
        &'a self,
        base: (&'a str, &'a [u8]),
        object: (&'a str, &'a [u8]),
    ) -> Box<dyn Iterator<Item = Result<Difference>> + 'a> {
        let both = [base, object];
        let size = move || {
            let [old, new] = both.map(|(collection, name)| self.stat(collection, name));
            let (old, new) = (old?.size, new?.size);
            Ok((old != new).then_some(Difference::Size(new)))
        };
        let header = move || {
            let [old, new] = both.map(|(collection, name)| self.omap_get_header(collection, name));
            let (old, new) = (old?, new?);
            Ok((old != new).then_some(Difference::OmapHeader(new)))
        };
        let tables = Table::ALL.into_iter().flat_map(move |table| {
            let [old, new] = both.map(|(collection, name)| {
                Query::all().items(move |query| self.entries(collection, name, table, query))
            });
            changed_entries(old, new)
                .map(move |it| it.map(|(key, to)| Difference::Entry(table, key, to)))
        });
        let all = (iter::once_with(size).filter_map(Result::transpose))
            .chain(self.changed_ranges(base, object).map(|range| range.map(Difference::Range)))
            .chain(tables)
            .chain(iter::once_with(header).filter_map(Result::transpose));
        Box::new(all.scan(false, |has_failed, item| {
            (!std::mem::replace(has_failed, item.is_err())).then_some(item)
        }))
    }
}

/// The keys whose value is not the same in both listings, each with its new one.
fn changed_entries(
    old: impl Iterator<Item = Result<Entry>>,
    new: impl Iterator<Item = Result<Entry>>,
) -> impl Iterator<Item = Result<(Vec<u8>, Option<Bytes>)>> {
    let (mut old, mut new) = (old.peekable(), new.peekable());
    iter::from_fn(move || {
        loop {
            let order = match (old.peek(), new.peek()) {
                (Some(Ok(old)), Some(Ok(new))) => old.0.cmp(&new.0),
                (Some(Err(_)), _) | (Some(_), None) => Ordering::Less,
                _ => Ordering::Greater,
            };
            if order == Ordering::Less {
                return old.next().map(|gone| gone.map(|(key, _)| (key, None)));
            }
            let before = old.next_if(|_| order == Ordering::Equal).and_then(Result::ok);
            match new.next()? {
                Ok(entry) if Some(&entry) == before.as_ref() => {}
                entry => return Some(entry.map(|(key, value)| (key, Some(value)))),
            }
        }
    })
}
