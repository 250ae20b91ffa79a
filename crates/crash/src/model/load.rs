//! Reading a whole store into a model, and saying how two models differ.

use bluestore::{Entry, Escaped, Page, Query, Result, Snapshot, Store};

use super::{Collection, Model, Object, Table};

impl Model {
    /// All that `store` holds.
    pub fn load(store: &Store) -> Result<Self> {
        let load = |it: &Snapshot<'_>| Ok((it.collection().to_owned(), load_collection(it)?));
        let collections = store.snapshot_all()?.iter().map(load).collect::<Result<_>>()?;
        Ok(Self { collections, upload: None })
    }
}

pub(crate) fn load_collection(snapshot: &Snapshot<'_>) -> Result<Collection> {
    let objects = Query::all().items(|query| snapshot.list(query)).map(|name| {
        let name = name?;
        let object = load_object(snapshot, &name)?;
        Ok((name.into(), object.into()))
    });
    Ok(Collection {
        compression: snapshot.stat_collection().compression,
        quota: snapshot.stat_collection().quota,
        objects: objects.collect::<Result<_>>()?,
    })
}

fn load_object(snapshot: &Snapshot<'_>, name: &[u8]) -> Result<Object> {
    let mut object = Object {
        size: snapshot.stat(name)?.size,
        is_frozen: snapshot.stat(name)?.frozen.is_some(),
        pages: Default::default(),
        attrs: load_table(|query| snapshot.attr_list(name, query))?,
        omap: load_table(|query| snapshot.omap_list(name, query))?,
        header: snapshot.omap_get_header(name)?,
    };
    for run in snapshot.extents(name, 0..u64::MAX, usize::MAX)? {
        object.write(run.start, &snapshot.read(name, run.start, run.end - run.start)?);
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
        return format!(
            "its compression is {:?} and its quota {:?}",
            found.compression, found.quota
        );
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
                None => "differs in its attributes, its omap or being frozen".into(),
            }
        }
    };
    format!("object \"{}\" {how}", Escaped::new(name))
}
