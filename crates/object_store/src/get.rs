//! Reading an object.

use std::ops::Range;

use bluestore::{Bytes, Readable};
use futures_util::{StreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetResult, GetResultPayload, Result};

use crate::error::generic;
use crate::metadata;
use crate::place::Place;

const CHUNK: u64 = 4 << 20;

/// What is left of a `get`.
struct Download {
    place: Place,
    /// `None` once all is read.
    view: Option<Box<dyn Readable>>,
    path: Path,
    rest: Range<u64>,
}

pub(crate) async fn get(place: &Place, path: &Path, options: GetOptions) -> Result<GetResult> {
    if options.version.is_some() {
        return Err(Error::NotSupported { source: "objects have no versions".into() });
    }
    let (owner, path) = (place.clone(), path.clone());
    let (attributes, meta, mut download) = place
        .answer(|store, collection| {
            let view = store.clone().stable_view_owned(collection)?;
            let attributes = metadata::attributes(&*view, collection, &path)?;
            let meta = metadata::meta(&*view, collection, path.clone())?;
            Ok((attributes, meta, Download { place: owner, view: Some(view), path, rest: 0..0 }))
        })
        .await?;
    options.check_preconditions(&meta)?;
    let range = options.range.map_or(Ok(0..meta.size), |range| range.as_range(meta.size));
    let range = range.map_err(generic)?;

    if !options.head {
        download.rest = range.clone();
    }
    let payload = GetResultPayload::Stream(stream::try_unfold(download, Download::next).boxed());
    Ok(GetResult { payload, meta, range, attributes, extensions: Default::default() })
}

impl Download {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let place = self.place.clone();
        let read = move |_: &_, collection: &str| {
            let len = CHUNK.min(self.rest.end - self.rest.start);
            let view = self.view.as_ref().expect("it is kept while there is more to read");
            let data = view.read(collection, self.path.as_ref(), self.rest.start, len)?;
            self.rest.start += len;
            if self.rest.is_empty() {
                self.view = None;
            }
            Ok(Some((data, self)))
        };
        place.run(read).await
    }
}

/// The end of a snapshot may wait for the store, so it is left to the pool.
impl Drop for Download {
    fn drop(&mut self) {
        if let Some(view) = self.view.take() {
            blocking::unblock(move || drop(view)).detach();
        }
    }
}
