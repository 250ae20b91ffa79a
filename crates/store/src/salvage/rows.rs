//! Stands in for the rows that a mount needs and that may be lost.

use std::collections::BTreeMap;

use super::damage::Damage;
use super::doubts::Doubts;
use crate::format::keys::{COLLECTIONS, CollectionId, Id, Key, ONODES, STAMP_KEY, SUPER, UPLOADS};
use crate::format::records::CollectionRecord;
use crate::freelist::{BitmapFreelist, Freelist};
use crate::kvstore::{Batch, KvStore};
use crate::mkfs::add_first_rows;
use crate::{Compression, Label, Result};

/// Keeps the objects, and makes all else as in a new store. Nothing will be allocated.
pub(super) fn make_mountable(kv: &dyn KvStore, label: &Label, doubts: &mut Doubts) -> Result<()> {
    let mut batch = Batch::new();
    let create = |size, unit, batch: &mut Batch| {
        let freelist = BitmapFreelist::create(size, unit, batch)?;
        freelist.clear(batch);
        Ok(Box::new(freelist) as _)
    };
    add_first_rows(label, Compression::None, create, &mut batch)?;
    batch.remove(SUPER, STAMP_KEY);
    kv.scan(UPLOADS, &[], None).try_for_each(|row| row.map(|row| batch.remove(UPLOADS, &row.0)))?;

    let mut names = collections(kv, &mut batch)?;
    for id in collections_with_objects(kv)? {
        if !names.contains_key(&id) {
            let name = id.lost_and_found(|name| names.values().any(|taken| taken == name));
            let record = CollectionRecord::new(id).encode();
            batch.set(COLLECTIONS, name.as_bytes(), &record);
            doubts.add(Damage::LostCollection(name.clone()));
            names.insert(id, name);
        }
    }
    doubts.add_names(names.iter());
    Ok(kv.submit(&batch)?)
}

/// The sound records' names. The others are removed, as is a second name for one collection.
fn collections(kv: &dyn KvStore, batch: &mut Batch) -> Result<BTreeMap<CollectionId, String>> {
    let mut names = BTreeMap::new();
    for row in kv.scan(COLLECTIONS, &[], None) {
        let (key, record) = row?;
        match (str::from_utf8(&key), CollectionRecord::decode(&record)) {
            (Ok(name), Some(record)) if !names.contains_key(&record.id) => {
                names.insert(record.id, name.to_owned());
            }
            _ => batch.remove(COLLECTIONS, &key),
        }
    }
    Ok(names)
}

fn collections_with_objects(kv: &dyn KvStore) -> Result<Vec<CollectionId>> {
    let (mut ids, mut from) = (Vec::new(), Vec::new());
    while let Some((key, _)) = kv.scan(ONODES, &from, None).next().transpose()? {
        let id = Id::split(&key).map(|(id, _)| id);
        ids.extend(id.map(CollectionId));
        from =
            id.map_or([&key[..], &[0]].concat(), |id| Key::all_of(ONODES, id).end.bytes.to_vec());
    }
    Ok(ids)
}
