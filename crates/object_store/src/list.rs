//! Listing. The names under a prefix lie side by side, so each listing is a range of them.

use bluestore::{Query, Readable, Writable};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ListResult, ObjectMeta, Result};

use crate::metadata::meta;
use crate::place::{Place, anew_if_overtaken};

/// The byte after the slash.
const PAST_SLASH: char = '0';

/// What the names under `prefix` start with, and the query for them.
fn under(prefix: Option<&Path>) -> (String, Query) {
    match prefix.filter(|prefix| !prefix.is_root()) {
        Some(prefix) => {
            let start = format!("{prefix}/");
            let query = Query::all().starting_at(&start).before(format!("{prefix}{PAST_SLASH}"));
            (start, query)
        }
        // Past the parts of unfinished uploads.
        None => (String::new(), Query::all().starting_at("\x01")),
    }
}

fn as_path(name: &[u8]) -> Option<Path> {
    let name = str::from_utf8(name).ok()?;
    Path::parse(name).ok().filter(|path| path.as_ref() == name)
}

fn in_snapshot<T>(
    store: &dyn Writable,
    collection: &str,
    list: impl Fn(&dyn Readable) -> bluestore::Result<T>,
) -> bluestore::Result<T> {
    anew_if_overtaken(|| list(&*store.snapshot(Some(collection))?))
}

/// Each page is as of its own moment.
pub(crate) fn all(
    place: &Place,
    prefix: Option<&Path>,
    after: Option<&Path>,
) -> BoxStream<'static, Result<ObjectMeta>> {
    let (start, mut query) = under(prefix);
    if let Some(first) = after.map(|after| format!("{after}\x01")).filter(|first| *first > start) {
        query = query.starting_at(first);
    }
    let pages = stream::try_unfold((place.clone(), Some(query)), |(place, query)| async move {
        let Some(query) = query else { return Result::Ok(None) };
        let page = place.answer(move |store, collection| {
            in_snapshot(&**store, collection, |view| {
                let page = view.list(collection, &query)?;
                let objects = page
                    .items
                    .iter()
                    .filter_map(|name| Some(meta(view, collection, as_path(name)?)));
                Ok((objects.collect::<bluestore::Result<Vec<_>>>()?, page.next))
            })
        });
        let (objects, next) = page.await?;
        Result::<_>::Ok(Some((stream::iter(objects).map(Ok), (place, next))))
    });
    pages.try_flatten().boxed()
}

/// It jumps over what lies deeper, so its cost is that of its result.
pub(crate) async fn one_level(place: &Place, prefix: Option<&Path>) -> Result<ListResult> {
    let (start, query) = under(prefix);
    place
        .answer(move |store, collection| {
            in_snapshot(&**store, collection, |view| {
                let (mut objects, mut common_prefixes) = (Vec::new(), Vec::new());
                let mut next = Some(query.clone().limit(32));
                while let Some(current) = next {
                    let page = view.list(collection, &current)?;
                    next = page.next;
                    for name in page.items {
                        let Some(path) = as_path(&name) else { continue };
                        let Some(slash) = path.as_ref()[start.len()..].find('/') else {
                            objects.push(meta(view, collection, path)?);
                            continue;
                        };
                        let folder = &path.as_ref()[..start.len() + slash];
                        common_prefixes.extend(as_path(folder.as_bytes()));
                        next = Some(current.starting_at(format!("{folder}{PAST_SLASH}")));
                        break;
                    }
                }
                Ok(ListResult { common_prefixes, objects, extensions: Default::default() })
            })
        })
        .await
}
