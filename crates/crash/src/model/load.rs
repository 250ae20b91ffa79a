//! Reading a whole store into a model, and saying how two models differ.

use bluestore::{Entry, Escaped, Page, Query, Result, Store};

use super::{Collection, Model, Object, Table};

impl Model {
    /// All that `store` holds.
    pub fn load(store: &Store) -> Result<Self> {
        let load = |name: String| load_collection(store, &name).map(|one| (name, one));
        let collections = store.collections()?.into_iter().map(load).collect::<Result<_>>()?;
        Ok(Self { collections, upload: None })
    }
}

fn load_collection(store: &Store, collection: &str) -> Result<Collection> {
    let objects = Query::all().items(|query| store.list(collection, query)).map(|name| {
        let name = name?;
        let object = load_object(store, collection, &name)?;
        Ok((name.into(), object.into()))
    });
    Ok(Collection {
        compression: store.stat_collection(collection)?.compression,
        objects: objects.collect::<Result<_>>()?,
    })
}

fn load_object(store: &Store, collection: &str, name: &[u8]) -> Result<Object> {
    let mut object = Object {
        size: store.stat(collection, name)?.size,
        pages: Default::default(),
        attrs: load_table(|query| store.attr_list(collection, name, query))?,
        omap: load_table(|query| store.omap_list(collection, name, query))?,
        header: store.omap_get_header(collection, name)?,
    };
    for run in store.extents(collection, name, 0..u64::MAX, usize::MAX)? {
        object.write(run.start, &store.read(collection, name, run.start, run.end - run.start)?);
    }
    Ok(object)
}

fn load_table(list: impl FnMut(&Query) -> Result<Page<Entry>>) -> Result<Table> {
    Query::all().items(list).map(|entry| entry.map(|(key, value)| (key.into(), value))).collect()
}

/// The first way in which two states of a collection differ.
pub(crate) fn difference(found: Option<&Collection>, expected: Option<&Collection>) -> String {
    let (Some(found), Some(expected)) = (found, expected) else {
        return if found.is_some() { "it exists" } else { "it is missing" }.into();
    };
    let mut names = found.objects.keys().chain(expected.objects.keys());
    let Some(name) = names.find(|&name| found.objects.get(name) != expected.objects.get(name))
    else {
        return format!("its compression is {:?}", found.compression);
    };
    let how = match (found.objects.get(name), expected.objects.get(name)) {
        (None, _) => "is missing".into(),
        (_, None) => "exists".into(),
        (Some(found), Some(expected)) if found.size != expected.size => {
            format!("has {} bytes, not {}", found.size, expected.size)
        }
        (Some(found), Some(expected)) => {
            let mut pages = found.pages.keys().chain(expected.pages.keys());
            match pages.find(|at| found.pages.get(at) != expected.pages.get(at)) {
                Some(at) => format!("differs in the block at {at}"),
                None => "differs in its attributes or omap".into(),
            }
        }
    };
    format!("object \"{}\" {how}", Escaped::new(name))
}
