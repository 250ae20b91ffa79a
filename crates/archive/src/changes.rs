//! Turns an object into the changes that make it of its base.

use std::ops::Range;

use bluestore::{Difference, Query, Readable, SharedData, Table};

use crate::bulk;
use crate::layout::{Base, Change};
use crate::plan::Item;
use crate::{ObjectName, Result};

/// The base from which the least data differs. `None` if none saves any.
pub(crate) fn best_base<'i>(
    store: &dyn Readable,
    Item { listed, bases }: &'i Item,
) -> Result<Option<&'i (Base, ObjectName)>> {
    // An import checks a base of the user's choosing, whether or not it helps.
    if let [only @ (Base::Frozen { .. }, _)] = &bases[..] {
        return Ok(Some(only));
    }
    let (mut best, mut least) = (None, listed.stat.stored + 1);
    for candidate in bases {
        let mut bytes = 0;
        for changed in store.changed_ranges(candidate.1.parts(), listed.object.parts()) {
            let changed = changed?;
            bytes += if changed.is_hole { 1 } else { changed.range.end - changed.range.start };
            if bytes >= least {
                break;
            }
        }
        if bytes < least {
            (best, least) = (Some(candidate), bytes);
        }
    }
    Ok(best)
}

/// Hands `take` the changes, in order. Without a base they start from an empty object.
pub(crate) fn each_change(
    store: &dyn Readable,
    (base, object): (Option<&ObjectName>, &ObjectName),
    sharing: &mut SharedData,
    mut take: impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    let (collection, name) = object.parts();
    let header = store.omap_get_header(collection, name)?;
    let all_of = |table, take: &mut dyn FnMut(Change) -> Result<()>| {
        Query::all().items(|query| store.entries(collection, name, table, query)).try_for_each(
            |entry| {
                let (key, value) = entry?;
                take(Change::Set(table, key.into(), value))
            },
        )
    };
    let Some(base) = base else {
        data(store, object, 0..store.stat(collection, name)?.size, sharing, &mut take)?;
        [Table::Attributes, Table::Omap]
            .into_iter()
            .try_for_each(|table| all_of(table, &mut take))?;
        return header.map_or(Ok(()), |header| take(Change::OmapHeader(header)));
    };
    for difference in store.diff(base.parts(), object.parts()) {
        match difference? {
            Difference::Range(hole) if hole.is_hole => {
                take(Change::Hole {
                    offset: hole.range.start,
                    len: hole.range.end - hole.range.start,
                })?;
            }
            Difference::Range(changed) => data(store, object, changed.range, sharing, &mut take)?,
            Difference::Entry(table, key, Some(value)) => {
                take(Change::Set(table, key.into(), value))?
            }
            Difference::Entry(table, key, None) => take(Change::Remove(table, key.into()))?,
            Difference::OmapHeader(Some(header)) => take(Change::OmapHeader(header))?,
            // A header goes only with the keys.
            Difference::OmapHeader(None) => {
                take(Change::ClearOmap).and_then(|()| all_of(Table::Omap, &mut take))?;
            }
            // The object's record has its size.
            Difference::Size(_) => {}
        }
    }
    Ok(())
}

fn data(
    store: &dyn Readable,
    object: &ObjectName,
    range: Range<u64>,
    sharing: &mut SharedData,
    take: &mut impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    let mut done = range.start;
    for shared in
        sharing.add(store, object.parts(), range.clone())?.into_iter().map(Some).chain([None])
    {
        let end = shared.map_or(range.end, |shared| shared.offset);
        bulk::read_data(store, object, done..end, |offset, data| {
            take(Change::Data { offset, data })
        })?;
        if let Some(shared) = shared {
            take(Change::Shared(shared))?;
            done = shared.offset + shared.len;
        }
    }
    Ok(())
}
