//! All that a store holds, in a form that can be compared.

use bluestore::{Bytes, Compression, Entry, Query, Store};

#[derive(PartialEq)]
pub(crate) struct Content {
    name: Vec<u8>,
    size: u64,
    data: Vec<(u64, Bytes)>,
    attributes: Vec<Entry>,
    omap: Vec<Entry>,
    header: Option<Bytes>,
}

fn all<T>(list: impl FnMut(&Query) -> bluestore::Result<bluestore::Page<T>>) -> Vec<T> {
    Query::all().items(list).map(Result::unwrap).collect()
}

pub(crate) fn objects(store: &Store, collection: &str) -> Vec<Content> {
    let content = |name: Vec<u8>| {
        let extents = store.extents(collection, &name, 0..u64::MAX, 1000).unwrap().into_iter();
        let read = |at, end| (at, store.read(collection, &name, at, end - at).unwrap());
        Content {
            size: store.stat(collection, &name).unwrap().size,
            data: extents.map(|extent| read(extent.start, extent.end)).collect(),
            attributes: all(|page| store.attr_list(collection, &name, page)),
            omap: all(|page| store.omap_list(collection, &name, page)),
            header: store.omap_get_header(collection, &name).unwrap(),
            name,
        }
    };
    all(|page| store.list(collection, page)).into_iter().map(content).collect()
}

pub(crate) fn everything(store: &Store) -> Vec<(String, Option<Compression>, Vec<Content>)> {
    let collection = |name: String| {
        (name.clone(), store.stat_collection(&name).unwrap().compression, objects(store, &name))
    };
    store.collections().unwrap().into_iter().map(collection).collect()
}
